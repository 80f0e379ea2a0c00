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
    around: 48
    first_layer: 0.004
    shock: 0.63 # a captured shock clings to the faces of long elements, which changes the lift
    growth: 2.0
    far: 150.0
    trailing_edge: extended
scheme:
  shock_capturing: true
  surface_flux: roe # llf smears the slip line behind the trailing edge, which raises the lift
