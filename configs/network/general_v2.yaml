# For any mesh, units and subsonic flow. It is the network of the second general model in 2D.
_target_: dgnn.correction.GeneralV2
latents: 24
hidden: 12
sound: 10
pressure: 3
diffusion: 6
convection: 32
time_degree: 2
precision: float32
hold: 4
