_target_: dgnn.correction.Gated
units: 32
stencil: neighbours
scaling: whiten
floor: 1e-2
precision: float32
hold: 1
