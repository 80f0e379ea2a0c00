# @package _global_
# Vassberg and Jameson's inviscid NACA 0012 at Mach 0.8 and 1.25 degrees, with a shock on each side.
defaults:
  - override /equation: naca

equation:
  mach: 0.8
  reynolds: null
  angle_of_attack: 1.25
mesh:
  generator:
    around: 64
    # The lift depends on how the slip line leaves the trailing edge, so the elements there are very small.
    first_layer: 0.0005
    at_edge: 0.01
    growth: 2.0
    far: 150.0
    trailing_edge: extended
scheme:
  shock_capturing: true
