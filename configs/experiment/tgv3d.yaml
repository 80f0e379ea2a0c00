# @package _global_
# Trained at Re=600 up to t=6; tested at Re=400 up to t=9.
defaults:
  - override /equation: tgv3d
  - override /training: general

scheme:
  surface_flux: roe
poly_order:
  dt_low: 0.005 # P3 is unstable at 0.00625
  dt_high: 0.00125
network:
  channels: 8
  hold: 5
  depth: 2
  floor: 0.2 # this flow is so symmetric that most directions are faint, and full whitening blows them up
training:
  seed: 0
  weights: [1, 1, 1, 1, 0.01]
  duration: 6.0
  flows:
    train: 1
    validation: 1 # the training flow again, as one whole rollout
    vary:
      reynolds: [600, 600]
  epochs: 12
  updates_per_epoch: 200
  restart: 0.05
  pool: 8
  learning_rate: 0.002
n_unroll: [2, 4]
t_end: 9.0
pareto:
  times: [3, 6, 9]
  interval: 0.25
  orders: [3, 4, 5, 6]
  elements: [8]
  fluxes: [roe]
  backends: [native]
