# @package _global_
defaults:
  - override /network: resnet
  - override /training: tuned_2d

equation:
  name: euler2d
  _target_: dgnn.physics.problems.euler2d
  gamma: 1.4
mesh:
  elements: [16, 16]
  bounds: [[-10, 10], [-10, 10]]
training:
  duration: 1.0
