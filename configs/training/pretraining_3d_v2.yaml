# The training of model=flow3d-p3-v2. It is the first of the rounds in scripts/train_in_rounds.py.
defaults:
  - pretraining_2d_v2
  - _self_

data:
  dim: 3
  flows: 60
  validation: 8
  box_weight: 1
learning_rate: 0.002
epochs: 8
updates_per_epoch: 500
pool: 32
rerun: 0.5
schedules:
  pretraining: [2]
