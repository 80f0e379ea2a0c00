# Many flows, split by flow into training and validation. Any seed below first_seed is an unseen flow.
duration: 4.0
flows:
  train: 16
  validation: 3
  first_seed: 1000
  validation_duration: 6.0
precision: float32
epochs: 30
updates_per_epoch: 1200
pool: 32
restart: 0.2
optimizer: soap
learning_rate: 0.007
decay: cosine
schedules:
  growing: [2, 4, 6]
