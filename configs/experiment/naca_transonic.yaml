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
    first_layer: 0.015
    growth: 1.6
    far: 150.0
    trailing_edge: extended
scheme:
  shock_capturing: true
