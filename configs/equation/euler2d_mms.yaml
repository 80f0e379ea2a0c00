# @package _global_
defaults:
  - override /network: resnet
  - override /training: tuned_2d

equation:
  name: euler2d_mms
  _target_: dgnn.physics.problems.manufactured
  gamma: 1.4
mesh:
  elements: [8, 8]
  bounds: [[-1, 1], [-1, 1]]
training:
  duration: 0.4
