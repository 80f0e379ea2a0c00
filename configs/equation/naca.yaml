# @package _global_
# A NACA four-digit airfoil of unit chord in a laminar stream, at Mach 0.5 and Re 5000, on a mesh of its own.
defaults:
  - flow
  - _self_

equation:
  name: naca
  mach: 0.5
  reynolds: 5000
  prandtl: 0.72
  angle_of_attack: 0.0
mesh:
  generator:
    _target_: dgnn.mesh.airfoil.naca
    digits: naca0012
    around: 32
    first_layer: 0.006
    at_edge: 0.12
    shock: null
    growth: 1.5
    far: 500.0
    trailing_edge: closed
    order: 4
boundaries:
  airfoil: {type: wall}
  default: {type: farfield}
reference:
  centre: [0.25, 0.0]
t_end: 50.0
