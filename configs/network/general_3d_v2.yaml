# The network of model=flow3d-p3-v2. A channel has 48 copies in 3D, and 8 in 2D.
defaults:
  - general_v2
  - _self_

latents: 20
hidden: 8
sound: 6
pressure: 2
diffusion: 4
convection: 32
