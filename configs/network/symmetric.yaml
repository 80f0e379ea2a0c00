_target_: dgnn.correction.Symmetric
channels: 16
depth: 4
features: all
gates: own_momentum
floor: 1e-3
precision: float32
hold: 1
