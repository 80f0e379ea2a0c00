# For any mesh, units and subsonic flow. It is the network of model=flow2d-p3.
_target_: dgnn.correction.General
latents: 12
sound: 6
pressure: 4
diffusion: 4
convection: 20
precision: float32
hold: 2
