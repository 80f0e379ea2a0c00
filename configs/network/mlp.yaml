# The paper's network for Burgers: an element's own nodal values in, its forcing out.
_target_: dgnn.correction.MLP
widths: [7, 11, 13, 14, 14, 13, 11, 7]
stencil: element
scaling: whiten
floor: 1e-3
precision: float32
hold: 1
