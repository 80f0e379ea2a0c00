# For one mesh of any shape, with any boundaries: each element has a small network of its own.
_target_: dgnn.correction.Elementwise
components: 20
modes: 16
units: 16
floor: 0.03
precision: float32
hold: 2
