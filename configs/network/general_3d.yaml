# The network of model=flow3d-p3. A channel has 48 copies in 3D, and 8 in 2D, so fewer serve.
defaults:
  - general
  - _self_

latents: 8
sound: 2
pressure: 2
diffusion: 2
convection: 8
