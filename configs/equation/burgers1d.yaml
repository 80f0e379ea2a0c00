# @package _global_
defaults:
  - override /network: gated
  - override /training: burgers

equation:
  name: burgers1d
  _target_: dgnn.physics.problems.burgers1d
  viscosity: 0.03
  boundary: wave
mesh:
  elements: [6]
  bounds: [[-1, 1]]
scheme:
  nodes: gauss
  volume_flux: central
poly_order:
  low: 2
  high: 5
  steps: {2: 0.02, 4: 0.004, 5: 0.002}
n_unroll: 5
t_end: 10.0
