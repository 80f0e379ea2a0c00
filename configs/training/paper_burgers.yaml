duration: 1.0
epochs: 1000
batch_size: 10
learning_rate: 0.01
decay: exponential
split: [0.7, 0.2, 0.1] # above n_unroll=1, the held-out windows share their steps with the others
