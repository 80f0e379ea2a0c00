# @package _global_
defaults:
  - override /network: resnet
  - override /training: tuned_2d

equation:
  name: taylor_green
  _target_: dgnn.physics.problems.taylor_green
  gamma: 1.4
  mach: 0.1
  prandtl: 0.71
  viscosity: 0.01
mesh:
  elements: [16, 16]
  bounds: [[0, 6.283185307179586], [0, 6.283185307179586]]
