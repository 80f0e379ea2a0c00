# @package _global_
# Blasius' boundary layer on a plate of unit length, at Re 100,000 and Mach 0.2.
defaults:
  - flow
  - _self_

equation:
  name: flat_plate
  mach: 0.2
  reynolds: 100000
mesh:
  generator:
    _target_: dgnn.mesh.benchmarks.flat_plate
    first_layer: 0.002
    growth: 1.8
    far: 2.0
boundaries:
  plate: {type: wall}
  ahead: {type: slip}
  inflow: {type: total_inflow}
  top: {type: farfield}
  outflow: {type: outflow}
t_end: 10.0
