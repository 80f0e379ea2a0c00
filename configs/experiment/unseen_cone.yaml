# @package _global_
# A test of the general model: the wake of a cone. Give mesh.file as HOHQMesh's benchmark abaqus_ice_cream_cone.inp,
# and +boundaries.OuterCircle.type=farfield.
defaults:
  - override /equation: flow

equation:
  name: cone
  mach: 0.2
  viscosity: 0.02
boundaries:
  default: {type: wall}
sponge:
  rate: "where(x^2 + y^2 > 36, 0.2 * (x^2 + y^2 - 36), 0)"
poly_order:
  high: 8
t_start: 10.0
t_end: 18.0
