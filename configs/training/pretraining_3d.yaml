# The training of model=flow3d-p3. Slow errors in the large scales matter more in 3D, so rollouts are longer.
defaults:
  - pretraining_2d
  - _self_

data:
  dim: 3
  flows: 200
  validation: 16
loss:
  large_scale_weight: 30.0
learning_rate: 0.006
epochs: 20
batch_size: 1
rerun: 0.5
lost: 3.5
schedules:
  pretraining: [2, 3, 4, 6]
