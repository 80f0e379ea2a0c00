# @package _global_
# Case 2a's data and loss, with the recipe that fits its training window best. It was chosen on seed=1.
defaults:
  - override /equation: dhit2d
  - override /network: symmetric
  - override /training: tuned_2d

network:
  hold: 1
n_unroll: 16
t_end: 5.0
save_every: 0.02
report:
  orders: [4, 5, 6]
  field_times: [0.2]
