# @package _global_
# A minimal turbulent channel at Re_tau = 1 / viscosity, in units of its half height and its friction velocity.
defaults:
  - flow
  - _self_

equation:
  name: channel
  velocity: [15.7, 0, 0] # about the bulk velocity
  pressure: 1800.0 # a bulk Mach number of 0.31
  viscosity: 0.005555555555555556
  body_force: [1, 0, 0]
mesh:
  generator:
    _target_: dgnn.mesh.generators.channel
    elements: [6, 10, 4]
    length: 3.141592653589793
    width: 1.0681415022205298
    stretch: 1.5
boundaries:
  walls:
    type: wall
    temperature: ${equation.pressure} / ${equation.density} # so that they carry off the heat of friction
  default: {type: periodic}
initial:
  # Reichardt's mean profile, with streaks, and two sets of wavy rolls that have no divergence.
  velocity:
    - >-
      2.5 * log(1 + 72 * (1 - abs(y)))
      + 7.8 * (1 - exp(16.4 * (abs(y) - 1)) - 16.4 * (1 - abs(y)) * exp(60 * (abs(y) - 1)))
      + 14 * y^6 * (1 - y^2) * sin(z / 0.17 + 1)
    - >-
      47.06 * y^4 * (1 - y^2)^2 * cos(z / 0.17 + sin(2 * x))
      + 35.29 * y^5 * (1 - y^2)^2 * cos(z / 0.085 + 4 * x + 2)
    - >-
      -32 * y^3 * (1 - y^2) * (1 - 2 * y^2) * sin(z / 0.17 + sin(2 * x))
      - 3 * y^4 * (1 - y^2) * (5 - 9 * y^2) * sin(z / 0.085 + 4 * x + 2)
statistics:
  start: 5.0
  every: 0.05
record_every: 0.05
t_end: 25.0
