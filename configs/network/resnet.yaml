# The paper's network for 2D flows, which reads an element and a one-node halo.
_target_: dgnn.correction.ResNet
blocks: 4
layers: 3
width: null
stencil: halo
scaling: whiten
floor: 0.03
precision: float32
hold: 1
