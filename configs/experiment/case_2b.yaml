# @package _global_
# The same for case 2b, from t=2, where the flow has more detail to fit.
defaults:
  - case_2a
  - _self_

network:
  channels: 96
  features: all
training:
  coarse_copies: 24
  coarse_weight: 0.1
  epochs: 96
t_start: 2.0
report:
  field_times: [2.2, 3.08]
