# @package _global_
# A test of the general models: the shear layer behind a backward-facing step rolls up, and lifts off both walls.
defaults:
  - override /equation: flow

equation:
  name: step
  mach: 0.15
  viscosity: 0.001
mesh:
  generator:
    _target_: dgnn.mesh.generators.backward_step
boundaries:
  inflow: {type: inflow, velocity: ["4*y*(1-y)", 0]}
  outflow: {type: outflow}
  default: {type: wall}
initial:
  # A jet, and a vortex on its edge.
  velocity: ["max(0, 4*y*(1-y)) + 1.5*y * exp(-8*((x-1)^2 + y^2))", "-1.5*(x-1) * exp(-8*((x-1)^2 + y^2))"]
poly_order:
  high: 8
t_start: 6.0
t_end: 14.0
