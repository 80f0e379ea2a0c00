# @package _global_
# Half of a choked nozzle in air, in SI units, with a shock behind its throat. It starts at rest.
defaults:
  - flow
  - _self_

equation:
  name: nozzle
  gas_constant: 287.05
  temperature: 300.0
  pressure: 67840.0
  velocity: [0, 0]
mesh:
  generator:
    _target_: dgnn.mesh.benchmarks.nozzle
    along: 30
    across: 2
    length: 30.0
boundaries:
  inflow: {type: total_inflow, total_pressure: 100000.0, total_temperature: 300.0}
  outflow: {type: outflow}
  default: {type: slip}
scheme:
  shock_capturing: true
t_end: 2.0
