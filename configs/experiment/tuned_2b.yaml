# @package _global_
# The same from t=2, where the flow has more detail to fit. Its size was scaled up from a trial on seed=1.
defaults:
  - tuned_2a
  - _self_

network:
  channels: 128
  features: all
t_start: 2.0
report:
  field_times: [2.2]
