duration: 1.0
epochs: 1000
batch_size: 10
learning_rate: 0.01
decay: exponential
split: [0.7, 0.2, 0.1]
