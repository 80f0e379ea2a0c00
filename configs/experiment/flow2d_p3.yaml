# @package _global_
# Trains a general model for 2D. The equation is only what a bare `dgnn infer` runs: the model never sees it.
defaults:
  - override /equation: dhit2d
  - override /network: general
  - override /training: pretraining_2d

scheme:
  surface_flux: damped_roe
  acoustic_dissipation: 0.5
  time: paired10
n_unroll: pretraining
