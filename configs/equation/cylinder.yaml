# @package _global_
# A cylinder of unit diameter at Re 100 and Mach 0.2.
defaults:
  - flow
  - _self_

equation:
  name: cylinder
  mach: 0.2
  viscosity: 0.01
mesh:
  generator:
    _target_: dgnn.mesh.generators.cylinder
    around: 12
    layers: 3
    upstream: 30.0
    downstream: 50.0
    wake: 12.0
    growth: 1.7
    order: 5
boundaries:
  cylinder: {type: wall}
  default: {type: farfield}
initial:
  velocity: [1, "0.5 * exp(-(x - 1.5)^2 - y^2)"] # a push across the wake, so that shedding starts early
t_end: 100.0
