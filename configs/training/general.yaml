# Many flows, split by flow into training and validation. Test flows are any seed below first_seed.
duration: 4.0
flows:
  train: 16
  validation: 2
  first_seed: 1000
  validation_duration: 4.0
  vary:
    viscosity: [0.002, 0.008]
    peak_wavenumber: [3.0, 5.0]
precision: float32
epochs: 12
updates_per_epoch: 400
pool: 32
restart: 0.1
optimizer: soap
learning_rate: 0.003
decay: cosine
weights: [10, 1, 1, 0.04]
schedules:
  growing: [2, 4, 8]
