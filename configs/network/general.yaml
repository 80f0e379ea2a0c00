# For any mesh, units and subsonic flow. It is the network of model=flow2d-p3.
_target_: dgnn.correction.General
latents: 16
sound: 5
pressure: 4
diffusion: 5
convection: 22
precision: float32
hold: 4
