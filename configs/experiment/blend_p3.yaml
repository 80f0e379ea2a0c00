# @package _global_
# Trains the blend. Sod's tube is only what a bare `dgnn infer` runs: the model never sees it.
defaults:
  - override /equation: sod
  - override /network: blend
  - override /training: blend

scheme:
  positivity: 1e-6
n_unroll: 1
