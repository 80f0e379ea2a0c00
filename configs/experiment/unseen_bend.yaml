# @package _global_
# A test of the general models: a channel turns through 180 degrees, and the flow leaves its inner wall.
defaults:
  - override /equation: flow

equation:
  name: bend
  mach: 0.15
  viscosity: 0.001
mesh:
  generator:
    _target_: dgnn.mesh.generators.u_bend
boundaries:
  inflow: {type: inflow, velocity: ["4*(-y-0.5)*(1.5+y)", 0]}
  outflow: {type: outflow}
  default: {type: wall}
initial:
  # A parabola across the channel: at the distance r from the bend's axis, the speed over r is 8 - 4 r - 3 / r.
  velocity:
    - "-y * (8 - 4*sqrt(max(x,0)^2 + y^2) - 3/sqrt(max(x,0)^2 + y^2))"
    - "max(x,0) * (8 - 4*sqrt(max(x,0)^2 + y^2) - 3/sqrt(max(x,0)^2 + y^2))"
poly_order:
  high: 8
t_start: 6.0
t_end: 12.0
