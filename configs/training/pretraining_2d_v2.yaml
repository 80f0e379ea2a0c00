# The training of model=flow2d-p3-v2. It is the first of the rounds in scripts/train_in_rounds.py.
# n_unroll counts correction intervals.
data:
  _target_: dgnn.learning.synthetic.general_data.varied_flows
  dim: 2
  order: ${poly_order.low}
  first: 0
  flows: 600
  validation: 60
  noise: 0.15
  box_weight: 2
  periodic_only: false
  hard_weight: 1
loss:
  _target_: dgnn.learning.synthetic.general_loss.GeneralForceLoss
  force_weight: 0.3
  pressure_weight: 2.0
  knee: 0.2
  large_scale_weight: 30.0
optimizer:
  _target_: dgnn.learning.soap.soap
  b2: 0.995
  weight_decay: 0.005
learning_rate: 0.003
decay: linear
epochs: 12
updates_per_epoch: 4000
batch_size: 4
pool: 64
restart: 0.08
rerun: 0.3
lost: 5.0
schedules:
  pretraining: [2]
