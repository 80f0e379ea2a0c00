# @package _global_
# A quarter of the flow round a sphere of unit diameter, at Re 100 and Mach 0.1.
defaults:
  - flow
  - _self_

equation:
  name: sphere
  reynolds: 100
mesh:
  generator:
    _target_: dgnn.mesh.benchmarks.quarter_sphere
    around: 16
    first_layer: 0.1
    growth: 2.0
    far: 25.0
    order: 4
boundaries:
  sphere: {type: wall}
  farfield: {type: farfield}
  default: {type: slip}
reference:
  area: 0.19634954084936207 # pi / 16
t_end: 30.0
