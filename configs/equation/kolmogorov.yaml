# @package _global_
defaults:
  - override /network: resnet
  - override /training: tuned_2d

equation:
  name: kolmogorov
  _target_: dgnn.physics.problems.kolmogorov
  gamma: 1.4
  mach: 0.1
  prandtl: 0.71
  viscosity: 0.003897
  wavenumber: 4
  forcing: 0.25
  drag: 0.1
mesh:
  elements: [16, 16]
  bounds: [[0, 6.283185307179586], [0, 6.283185307179586]]
