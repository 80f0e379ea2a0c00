# @package _global_
# Trains the second general model for 2D, at poly_order.low. The equation is only what a bare `dgnn infer` runs.
defaults:
  - override /equation: dhit2d
  - override /network: general_v2
  - override /training: pretraining_2d_v2

scheme:
  surface_flux: damped_roe
  acoustic_dissipation: 0.5
  time: paired10
n_unroll: pretraining
