# @package _global_
# A Mach 3 shock runs into waves of density: Shu and Osher (1989).
defaults:
  - flow
  - _self_

equation:
  name: shu_osher
  density: 3.857143
  velocity: [2.629369]
  pressure: 10.33333
mesh:
  elements: [160]
  bounds: [[-5, 5]]
initial:
  density: where(x < -4, 3.857143, 1 + 0.2 * sin(5 * x))
  velocity: ["where(x < -4, 2.629369, 0)"]
  pressure: where(x < -4, 10.33333, 1)
boundaries:
  x_min: {type: inflow}
  x_max: {type: outflow, pressure: 1}
scheme:
  shock_capturing: true
  positivity: 1e-6
t_end: 1.8
