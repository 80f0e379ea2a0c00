# The paper's data, with coarse copies of them. The power makes each flow count by its relative error.
duration: 0.08
coarse_copies: 24
loss:
  _target_: dgnn.StateLoss
  weights: [10, 1, 1, 0.01]
  power: 0.25
precision: float32
epochs: 100
updates_per_epoch: 100
pool: 16
optimizer: soap
learning_rate: 0.003
decay: cosine
