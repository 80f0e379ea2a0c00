# @package _global_
# A test of the general model: three vortex pairs strike the walls of a ring.
defaults:
  - override /equation: flow

equation:
  name: annulus
  velocity: [0.0, 0.0]
  mach: 0.1
  viscosity: 0.005
mesh:
  generator:
    _target_: dgnn.mesh.generators.annulus
boundaries:
  default: {type: wall}
initial:
  # The stream function of a pair that travels along x is y exp(-6 r^2), and along y it is -x exp(-6 r^2).
  velocity:
    - "3 * ((1 - 12*y^2) * exp(-6*((x-2)^2 + y^2)) + (1 - 12*(y-2)^2) * exp(-6*(x^2 + (y-2)^2)) + 12*(x+1.2)*(y+1.6) * exp(-6*((x+1.2)^2 + (y+1.6)^2)))"
    - "3 * (12*(x-2)*y * exp(-6*((x-2)^2 + y^2)) + 12*x*(y-2) * exp(-6*(x^2 + (y-2)^2)) + (1 - 12*(x+1.2)^2) * exp(-6*((x+1.2)^2 + (y+1.6)^2)))"
poly_order:
  high: 8
t_end: 3.0
