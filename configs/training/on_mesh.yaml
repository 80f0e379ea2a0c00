# Windows start from the model's own states, so that it learns to come back to the reference.
duration: 1.0
epochs: 20
updates_per_epoch: 200
pool: 16
restart: 0.05
optimizer: adam
learning_rate: 0.01
decay: cosine
