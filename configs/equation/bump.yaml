# @package _global_
# The High-Order Workshop's inviscid channel at Mach 0.5, over a smooth bump. Its entropy is uniform.
defaults:
  - flow
  - _self_

equation:
  name: bump
  mach: 0.5
mesh:
  generator:
    _target_: dgnn.mesh.benchmarks.bump
    along: 12
    across: 4
    order: 6
boundaries:
  inflow: {type: total_inflow}
  outflow: {type: outflow}
  default: {type: slip}
scheme:
  volume_flux: ranocha # a flux that does not conserve entropy loses up to an order in it here
t_end: 50.0
