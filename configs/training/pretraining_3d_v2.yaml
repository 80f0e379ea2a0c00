# The training of model=flow3d-p3-v2. Slow errors in the large scales matter more in 3D, so rollouts are longer.
defaults:
  - pretraining_2d_v2
  - _self_

data:
  dim: 3
  flows: 300
  validation: 16
  box_weight: 1
batch_size: 1
pool: 32
rerun: 0.5
schedules:
  pretraining: [2, 3, 4, 6]
