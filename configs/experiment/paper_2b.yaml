# @package _global_
defaults:
  - override /equation: dhit2d
  - override /training: paper_2d

t_start: 2.0
t_end: 5.0
save_every: 0.02
report:
  orders: [4, 5, 6]
  field_times: [2.2]
  timings: true
