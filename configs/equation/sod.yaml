# @package _global_
# Sod's shock tube.
defaults:
  - flow
  - _self_

equation:
  name: sod
  velocity: [0]
  pressure: 1.0
mesh:
  elements: [128]
  bounds: [[0, 1]]
initial:
  density: where(x < 0.5, 1, 0.125)
  pressure: where(x < 0.5, 1, 0.1)
boundaries:
  default: {type: farfield, density: "${initial.density}", pressure: "${initial.pressure}"}
scheme:
  shock_capturing: true
t_end: 0.2
