# @package _global_
defaults:
  - override /network: resnet
  - override /training: tuned_2d

equation:
  name: dhit2d
  _target_: dgnn.physics.problems.dhit2d
  gamma: 1.4
  mach: 0.1
  prandtl: 0.71
  viscosity: 0.003897
  peak_wavenumber: 4.0
mesh:
  elements: [16, 16]
  bounds: [[0, 6.283185307179586], [0, 6.283185307179586]]
poly_order:
  steps: {2: 4e-3, 3: 2e-3, 4: 1e-3, 5: 5e-4, 6: 5e-4, 7: 4e-4}
