mapping:
  _target_: dgnn.mesh.warp
  amplitude: 0.04
