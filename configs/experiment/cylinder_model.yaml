# @package _global_
# A correction for the cylinder's mesh, trained on shedding at other Reynolds numbers, and run at Re 100 for ten periods.
defaults:
  - override /equation: cylinder

# The wake dies in a sponge, before it reaches elements that no order resolves.
mesh:
  generator:
    upstream: 12.0
    downstream: 20.0
sponge:
  width: {x_max: 12.0}
  strength: 3.0
precision: float32
scheme:
  time: fitted
network:
  components: 12
  floor: 0.1
poly_order:
  high: 6
  dt_low: 0.0125
training:
  seed: 0
  duration: 13.0
  weights: [1, 1, 1, 0.02]
  flows:
    train: 3
    validation: 1
    first_seed: 1166 # which draws Re 78 to validate, and 75, 114 and 132 to train
    validation_duration: 30.0
    vary:
      viscosity: [0.007, 0.014]
  epochs: 9
  learning_rate: 0.004
  restart: 0.02
n_unroll: [2, 4, 8]
t_start: 40.0
t_end: 101.0
save_every: 0.5
