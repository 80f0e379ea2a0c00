# @package _global_
defaults:
  - override /network: resnet
  - override /training: tuned_2d

equation:
  name: shear_layer
  _target_: dgnn.physics.problems.shear_layer
  gamma: 1.4
  mach: 0.1
  prandtl: 0.71
  viscosity: 0.002
  thickness: 0.20943951023931953 # pi / 15
  kick: 0.05
mesh:
  elements: [16, 16]
  bounds: [[0, 6.283185307179586], [0, 6.283185307179586]]
t_end: 9.0
