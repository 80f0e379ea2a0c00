# @package _global_
# Compressible Couette flow between two walls at the gas's own temperature, which is p / rho.
defaults:
  - flow
  - _self_

equation:
  name: couette
  velocity: [0, 0]
  pressure: 3.0
  viscosity: 0.05
mesh:
  elements: [2, 4]
  bounds: [[0, 1], [0, 1]]
boundaries:
  y_min: {type: wall, temperature: 3.0}
  y_max: {type: wall, temperature: 3.0, velocity: [1, 0]}
t_end: 30.0
