# @package _global_
defaults:
  - override /equation: dhit2d
  - override /network: symmetric
  - override /training: general

scheme:
  surface_flux: roe # its largest stable step is a quarter above LLF's
poly_order:
  dt_low: 0.004166666666666667 # 1/240, about 90% of that step
  dt_high: 0.0006944444444444445
training:
  seed: 0
  weights: [1, 1, 1, 0.01]
  flows:
    vary:
      viscosity: [0.0018, 0.0085]
      peak_wavenumber: [3.0, 5.0]
n_unroll: growing
t_end: 3.0
