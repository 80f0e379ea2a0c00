# @package _global_
# Our best recipe on the data of the paper's case 2a. It was chosen on seed=1.
defaults:
  - override /equation: dhit2d
  - override /network: symmetric
  - override /training: case_2d

network:
  channels: 80
  floor: 0.0005
  hold: 1
n_unroll: [8, 8, 16]
t_end: 5.0
save_every: 0.02
report:
  orders: [4, 5, 6]
  field_times: [0.2, 1.08]
