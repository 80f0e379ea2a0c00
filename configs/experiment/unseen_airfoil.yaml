# @package _global_
# A test of the general models: the steady flow round a NACA 0012 at Mach 0.5 and Re 5000. Give mesh.file as a mesh of
# unit chord, and its wall as +boundaries.airfoil.type=wall.
defaults:
  - override /equation: flow

equation:
  name: airfoil
  mach: 0.5
  viscosity: 0.0002
boundaries:
  default: {type: farfield}
poly_order:
  high: 6
t_end: 30.0
