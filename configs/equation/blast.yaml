# @package _global_
# A blast with a pressure ratio of 100,000, in a closed box.
defaults:
  - flow
  - _self_

equation:
  name: blast
  velocity: [0, 0]
  pressure: 0.01
mesh:
  elements: [48, 48]
initial:
  pressure: where(x^2 + y^2 < 0.04, 1000, 0.01)
boundaries:
  default: {type: slip}
scheme:
  shock_capturing: true
  positivity: 1e-6
t_end: 0.05
record_every: 0.001
