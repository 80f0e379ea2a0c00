# @package _global_
defaults:
  - override /equation: dhit2d
  - override /training: paper_2d

t_end: 5.0
save_every: 0.02
report:
  orders: [4, 5, 6]
  field_times: [0.2, 0.8]
  spectrum_times: [0, 2, 4, 6, 8]
  jumps_at: 1.0
  timings: true
