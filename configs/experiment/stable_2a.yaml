# @package _global_
# Case 2a's data and loss, with a small network and noisy starts, so that the run lasts. It was chosen on seed=1.
defaults:
  - tuned_2a
  - _self_

network:
  channels: 8
training:
  epochs: 400
  noise: [0, 0.001, 0.001, 0]
n_unroll: 40
