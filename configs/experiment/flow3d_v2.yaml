# @package _global_
# Trains the second general model for 3D, at poly_order.low.
defaults:
  - flow3d_p3
  - override /network: general_3d_v2
  - override /training: pretraining_3d_v2
