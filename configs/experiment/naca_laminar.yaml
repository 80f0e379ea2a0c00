# @package _global_
# Swanson and Langer's laminar NACA 0012 at Mach 0.5 and Re 5000, in air with Sutherland's law.
defaults:
  - override /equation: naca

equation:
  gas_constant: 287.05
  temperature: 273.15
  sutherland: true
