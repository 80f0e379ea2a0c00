# The paper's data, with coarse copies of them. The power makes each flow count by its relative error.
duration: 0.08
coarse_copies: 48
coarse_weight: 0.3
loss:
  _target_: dgnn.StateLoss
  weights: [10, 1, 1, 0.01]
  power: 0.1
precision: float32
epochs: 130
updates_per_epoch: 100
pool: 16
optimizer: soap
learning_rate: 0.002
decay: cosine
