# @package _global_
defaults:
  - override /equation: dhit2d
  - override /poly_order: p6_to_p2
  - override /training: paper_2d

n_unroll: 8
t_end: 0.8
report:
  orders: [3, 4]
  field_times: [0.4]
  timings: true
