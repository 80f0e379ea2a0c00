# @package _global_
# The same for case 2c, from P6 to P2.
defaults:
  - case_2a
  - override /poly_order: p6_to_p2
  - _self_

network:
  channels: 96
  features: all
training:
  coarse_copies: 24
  coarse_weight: 0.7
  epochs: 60
n_unroll: 8
report:
  orders: [3, 4]
  field_times: [0.4, 1.08]
