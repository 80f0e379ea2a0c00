# For a box: convolutions over all nodes, which wrap round where the box is periodic.
_target_: dgnn.correction.CNN
channels: 24
layers: 2
kernel: 3
inputs: grid
output: forcing
coupling: stages
precision: float32
hold: 1
interval: ${.hold}
