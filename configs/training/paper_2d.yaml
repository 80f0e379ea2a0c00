duration: 0.08
epochs: 1000
batch_size: 1
learning_rate: 0.01
decay: exponential
weights: [10, 1, 1, 0.01]
