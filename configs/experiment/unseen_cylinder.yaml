# @package _global_
# A test of the general model: a period of shedding at Re 200, once the high order has let it grow.
defaults:
  - override /equation: cylinder

equation:
  viscosity: 0.005
mesh:
  generator:
    upstream: 12.0
    downstream: 20.0
sponge:
  width: {x_max: 12.0}
  strength: 3.0
poly_order:
  high: 8
t_start: 25.0
t_end: 30.0
