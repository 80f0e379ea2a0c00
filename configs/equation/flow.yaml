# @package _global_
# A gas on any mesh, in any units.
defaults:
  - override /network: elementwise
  - override /training: on_mesh

equation:
  name: flow
  _target_: dgnn.physics.problems.flow
  density: 1.0
  velocity: null # unit speed along x
  pressure: null # from mach
  mach: 0.1
  viscosity: 0.0
  prandtl: 0.71
  gamma: 1.4
  body_force: null
scheme:
  surface_flux: damped_roe
  acoustic_dissipation: 0.5
  time: paired
poly_order:
  high: 5
n_unroll: 4
