# @package _global_
# A gas on any mesh, in any units.
defaults:
  - override /network: elementwise
  - override /training: on_mesh

equation:
  name: flow
  _target_: dgnn.physics.problems.flow
  density: 1.0
  velocity: null # along x: unit speed, or with a temperature that of mach
  pressure: null # from the temperature, or from mach
  mach: 0.1
  viscosity: 0.0
  prandtl: 0.71
  gamma: 1.4
  body_force: null
  angle_of_attack: null # in degrees
  gas_constant: null # with one, temperatures are in kelvin
  temperature: null
  sutherland: null # a temperature, or true for air
  reynolds: null # on reference.length, in place of a viscosity
scheme: # shocks need a sturdier flux, and shorter steps
  surface_flux: ${dgnn.if:${scheme.shock_capturing},llf,damped_roe}
  acoustic_dissipation: ${dgnn.if:${scheme.shock_capturing},1.0,0.5}
  time: ${dgnn.if:${scheme.shock_capturing},ck45,paired}
poly_order:
  high: 5
n_unroll: 4
