# The network of model=flow3d-p3. A channel has 48 copies in 3D, and 8 in 2D.
defaults:
  - general
  - _self_

sound: 3
pressure: 2
diffusion: 3
convection: 32
