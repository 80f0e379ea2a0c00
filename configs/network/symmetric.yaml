# Conservative, symmetric, local, and zero on uniform flow. On a CPU it runs inside the native kernel.
_target_: dgnn.correction.Symmetric
channels: 32
depth: 4
features: momentum
gates: own_momentum
floor: 0.01
precision: float32
hold: 4
