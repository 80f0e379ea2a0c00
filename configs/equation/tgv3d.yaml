# @package _global_
defaults:
  - override /network: symmetric
  - override /training: tuned_2d

equation:
  name: tgv3d
  _target_: dgnn.physics.problems.tgv3d
  gamma: 1.4
  mach: 0.1
  prandtl: 0.71
  reynolds: 400.0
mesh:
  elements: [8, 8, 8]
  bounds: [[0, 6.283185307179586], [0, 6.283185307179586], [0, 6.283185307179586]]
network:
  channels: 4
  depth: 2
training:
  weights: [10, 1, 1, 1, 0.01]
n_unroll: 4
