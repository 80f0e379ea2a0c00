# @package _global_
# The same for case 2b, from t=2, where the flow has more detail to fit.
defaults:
  - case_2a
  - _self_

network:
  features: all
t_start: 2.0
report:
  field_times: [2.2, 3.08]
