# @package _global_
# The lid-driven cavity at Re 1000.
defaults:
  - flow
  - _self_

equation:
  name: cavity
  velocity: [0, 0]
  viscosity: 0.001
mesh:
  elements: [12, 12]
  bounds: [[0, 1], [0, 1]]
boundaries:
  y_max: {type: wall, velocity: [1, 0]}
  default: {type: wall}
steady:
  hold_energy: true # the lid warms the gas, and these walls let no heat out
t_end: 40.0
