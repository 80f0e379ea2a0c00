# A small network in place of the shock indicator, for a P3 gas with scheme.shock_capturing.
_target_: dgnn.correction.Blend
units: 12
hold: 1
