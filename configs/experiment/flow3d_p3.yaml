# @package _global_
# Trains a general model for 3D. The equation is only what a bare `dgnn infer` runs: the model never sees it.
defaults:
  - override /equation: flow
  - override /network: general_3d
  - override /training: pretraining_3d

scheme:
  surface_flux: damped_roe
  acoustic_dissipation: 0.5
  time: paired10
n_unroll: pretraining
equation:
  name: vortex
  velocity: [1, 0, 0]
  viscosity: 0.0025
mesh:
  elements: [8, 8, 8]
  bounds: [[0, 6.283185307179586], [0, 6.283185307179586], [0, 6.283185307179586]]
initial:
  velocity: ["sin(x)*cos(y)*cos(z)", "-cos(x)*sin(y)*cos(z)", "0"]
poly_order:
  high: 7
