# For any mesh: elements send messages across their faces.
_target_: dgnn.correction.GraphNetwork
width: 128
layers: 2
messages: 16
inputs: graph
output: forcing
coupling: stages
precision: float32
hold: 1
interval: ${.hold}
