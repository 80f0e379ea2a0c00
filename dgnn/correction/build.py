"""From a `network` config to a correction."""

import pkgutil
from typing import Any

from flax import linen as nn

from dgnn.correction.base import Correction
from dgnn.correction.stencil import StencilCorrection
from dgnn.solver import Solver
from dgnn.support import targets
from dgnn.support.errors import require


def build_correction(spec: dict[str, Any], solver: Solver, check: bool = True) -> Correction:
    """From a `network` config: the keys below set up the correction, and all others go to the module."""
    own = ("stencil", "scaling", "floor", "precision", "hold")
    module = targets.build("network", spec, own, outputs=solver.shape[0] * solver.basis.size**solver.mesh.dim)
    require(isinstance(module, nn.Module), f"network._target_={spec['_target_']} must make a flax.linen.Module.")
    options = {name: spec[name] for name in own if name in spec}
    if not hasattr(module, "own_correction"):
        stencil = StencilCorrection(module, **options)
        if check:
            stencil.check(solver)
        return stencil
    require(
        not {"stencil", "scaling"} & set(options),
        "This network has its own stencil and scaling. Drop network.stencil and network.scaling.",
    )
    correction = pkgutil.resolve_name(module.own_correction)(module, **options)
    correction.check(solver)
    return correction
