# @package _global_
# A Mach 3 stream meets a step in a channel: Woodward and Colella (1984).
defaults:
  - flow
  - _self_

equation:
  name: forward_step
  density: 1.4
  velocity: [3, 0]
  pressure: 1.0
mesh:
  generator:
    _target_: dgnn.mesh.generators.forward_step
    elements: 40
boundaries:
  inflow: {type: inflow}
  outflow: {type: outflow}
  default: {type: slip}
scheme:
  shock_capturing: true
  positivity: 1e-6
t_end: 4.0
record_every: 0.02
