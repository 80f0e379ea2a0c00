# @package _global_
equation:
  name: shallow_water
  _target_: examples.own_equation.ripple
  gravity: 1.0
mesh:
  elements: [8, 8]
  bounds: [[-1, 1], [-1, 1]]
scheme:
  volume_flux: central
  surface_flux:
    _target_: examples.own_equation.damped
    strength: 0.5
training:
  duration: 0.5
  weights: null
n_unroll: 4
