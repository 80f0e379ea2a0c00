"""From a `network` config to a correction, and back."""

import dataclasses
import pkgutil
from collections.abc import Callable

from flax import linen as nn

from dgnn.correction.base import Correction
from dgnn.correction.modules import Module
from dgnn.correction.neural import NeuralCorrection
from dgnn.correction.specs import PARTS, Spec, module_from_parts, name_of, spec_of_module
from dgnn.correction.stencil import StencilCorrection
from dgnn.solver import Solver
from dgnn.support import targets
from dgnn.support.errors import require

NEURAL_KEYS = ("inputs", "output", "coupling")
"""With any of them, a module becomes a `NeuralCorrection`. With none, it is the paper's `StencilCorrection`."""
OWN_KEYS = (*NEURAL_KEYS, "interval", "stencil", "scaling", "floor", "precision", "hold")
"""They set up the correction. All others go to the module."""


def _options(spec: Spec, target: Callable[..., Module]) -> Spec:
    """A module may have a width called `inputs` or `output`, and keeps it."""
    numbers = [name for name in NEURAL_KEYS if not isinstance(spec.get(name), str) and targets.accepts(target, name)]
    return {name: spec[name] for name in OWN_KEYS if name in spec and name not in numbers}


def _module(spec: Spec, options: Spec, solver: Solver | None) -> Module | Callable[..., Module]:
    """An nnx module needs its widths, so what comes back for one may be a function that makes it."""
    if PARTS in spec:
        return module_from_parts(spec[PARTS])
    target = targets.locate("network", spec)
    is_linen = isinstance(target, type) and issubclass(target, nn.Module)
    is_neural = not options.keys().isdisjoint(NEURAL_KEYS)
    if not is_linen and (is_neural or solver is None or targets.accepts(target, "rngs")):
        return targets.build("network", spec | {"_partial_": True}, tuple(options))
    if is_neural or solver is None:
        return targets.build("network", spec, tuple(options), outputs=0)
    return targets.build("network", spec, tuple(options), outputs=solver.shape[0] * solver.basis.size**solver.mesh.dim)


def build_correction(spec: Spec, solver: Solver | None = None, check: bool = True) -> Correction:
    """The correction that a `network` config describes.

    Args:
        spec: the module's `_target_` and fields, and any of `OWN_KEYS`. `interval` is another name for `hold`, and
            `inputs` for `stencil`.
        solver: one that it is to suit.
        check: whether to trace a user's module on `solver` at once.

    Example:
        ```python
        correction = build_correction({"_target_": "dgnn.correction.GraphNetwork", "inputs": "graph"}, solver)
        ```
    """
    target = targets.locate("network", spec)
    require(callable(target), f"network._target_={spec['_target_']} must make a Flax module.")
    options = _options(spec, target)
    module = _module(spec, options, solver)
    if "interval" in options:
        options["hold"] = options.pop("interval")
    correction: Correction
    if hasattr(module, "own_correction"):
        fixed = [f"network.{name}" for name in options if name not in ("floor", "precision", "hold")]
        require(not fixed, f"This network has its own stencil and scaling. Drop {' and '.join(fixed)}.")
        kind = pkgutil.resolve_name(module.own_correction)
        unknown = [f"network.{name}" for name in options if not targets.accepts(kind, name)]
        require(not unknown, f"This network has no such setting. Drop {' and '.join(unknown)}.")
        correction, check = kind(module, **options), True
    elif options.keys().isdisjoint(NEURAL_KEYS):
        correction = StencilCorrection(module, **options)
    else:
        require(
            options.pop("scaling", "whiten") == "whiten",
            "network.inputs, .output and .coupling bring their own scalings. Drop network.scaling.",
        )
        options.setdefault("inputs", options.pop("stencil", "neighbours"))
        correction = NeuralCorrection(module, interval=options.pop("hold", 1), **options)
    if check and solver is not None:
        correction.check(solver)
    return correction


def spec_of(correction: Correction) -> Spec:
    """The inverse of `build_correction`: plain JSON, which names the module and its fields, and holds no code.

    Example:
        ```python
        spec = spec_of(dgnn.NeuralCorrection(dgnn.correction.GraphNetwork(), inputs="graph"))
        ```
    """
    require(
        str(name_of(type(correction))).startswith("dgnn.correction."),
        f"A model file names a Flax module, and cannot name the correction {type(correction).__name__}.",
    )
    fields = dataclasses.fields(correction)  # type: ignore[arg-type]
    options = {field.name: getattr(correction, field.name) for field in fields if field.init}
    module = options.pop("module")
    spec = spec_of_module(module)
    options.pop("interval", None)
    options |= {"hold": int(correction.hold)} | ({"floor": float(options["floor"])} if "floor" in options else {})
    # A field that has its default needs no place.
    defaults = {name: getattr(type(module), name, spec) for name in OWN_KEYS}
    spec = {name: value for name, value in spec.items() if name not in OWN_KEYS or value != defaults[name]}
    for name in spec.keys() & set(OWN_KEYS):
        require(
            name in NEURAL_KEYS and name not in options and not isinstance(spec[name], str),
            f"The network has a field called {name}, which a model file keeps for the correction. Rename it.",
        )
    return spec | options
