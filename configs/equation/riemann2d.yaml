# @package _global_
# Four shocks meet: configuration 3 of Lax and Liu (1998). With t in them, the formulas give the sides' exact states.
defaults:
  - flow
  - _self_

equation:
  name: riemann2d
  velocity: [0, 0]
  pressure: 1.5
mesh:
  elements: [80, 80]
  bounds: [[0, 1], [0, 1]]
initial:
  density: >-
    where(x > 0.8 - t * where(y > 0.8, 0.6634, 0.4221),
    where(y > 0.8 - t * where(x > 0.8, 0.6634, 0.4221), 1.5, 0.5323),
    where(y > 0.8 - t * where(x > 0.8, 0.6634, 0.4221), 0.5323, 0.138))
  velocity:
    - where(x > 0.8 - t * where(y > 0.8, 0.6634, 0.4221), 0, 1.206)
    - where(y > 0.8 - t * where(x > 0.8, 0.6634, 0.4221), 0, 1.206)
  pressure: >-
    where(x > 0.8 - t * where(y > 0.8, 0.6634, 0.4221),
    where(y > 0.8 - t * where(x > 0.8, 0.6634, 0.4221), 1.5, 0.3),
    where(y > 0.8 - t * where(x > 0.8, 0.6634, 0.4221), 0.3, 0.029))
boundaries:
  default:
    type: farfield
    density: ${initial.density}
    velocity: ${initial.velocity}
    pressure: ${initial.pressure}
scheme:
  shock_capturing: true
  positivity: 1e-6
t_end: 0.8
