# The training of model=flow2d-p3, on random flows over random meshes. n_unroll counts correction intervals.
data:
  _target_: dgnn.learning.synthetic.general_data.random_flows
  dim: 2
  flows: 400
  validation: 40
  noise: 0.1
loss:
  _target_: dgnn.learning.synthetic.general_loss.GeneralLoss
  pressure_weight: 2.0
  knee: 0.2
  large_scale_weight: 0.0
optimizer:
  _target_: dgnn.learning.soap.soap
  b2: 0.995
learning_rate: 0.004
decay: linear
epochs: 40
updates_per_epoch: 2000
batch_size: 2
pool: 32
restart: 0.08
lost: 2.7
schedules:
  pretraining: [1, 2, 2, 3]
