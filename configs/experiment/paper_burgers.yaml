# @package _global_
# Case 1, as printed: the MLP on an element's own values, trained on [0, 1].
defaults:
  - override /equation: burgers1d
  - override /network: mlp
  - override /training: paper_burgers

network:
  scaling: none # the paper states no scaling, and this reading comes nearest to its errors
report:
  orders: [3, 4]
  timings: true
