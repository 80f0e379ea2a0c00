# What `dgnn train model=NAME` takes, under the user's own keys, to fine-tune a model on their case.
optimizer: soap
learning_rate: 0.001
decay: cosine
epochs: 10
updates_per_epoch: 200
pool: 16
restart: 0.1
schedules:
  fine_tuning: [2] # its n_unroll
