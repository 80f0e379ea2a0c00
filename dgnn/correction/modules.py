"""A user's Flax module: which ones the trainer can take, and their first weights."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from flax import traverse_util
from flax.errors import InvalidRngError
from jaxtyping import PyTree

from dgnn.support.errors import DgnnError, require


def initial_weights(module: nn.Module, key: jax.Array, features: int, precision: str) -> PyTree:
    """The parameters of `module` for rows of so many `features`, as plain arrays of that `precision`.

    Complex ones stay complex. Partitioning is dropped, as every device holds the whole network.
    """
    params = nn.unbox(module.init(key, np.zeros((1, features), precision))["params"])
    complex_type = np.result_type(precision, np.complex64)
    return jax.tree.map(lambda leaf: leaf.astype(complex_type if jnp.iscomplexobj(leaf) else precision), params)


def _require_stateless(name: str, collections: set[str]) -> None:
    require(
        "batch_stats" not in collections,
        f"The network {name} keeps batch statistics (BatchNorm), which dgnn cannot train yet. Use nn.LayerNorm.",
    )
    require(
        collections <= {"params"},
        f"The network {name} keeps state in {', '.join(sorted(collections - {'params'}))}, which dgnn cannot train "
        "yet. Keep no state but its parameters.",
    )
    require(collections, f"The network {name} has no parameters to train. Give it a layer.")


def _require_savable(name: str, params: PyTree) -> None:
    """A model file holds one array under each path of names."""
    for path, value in traverse_util.flatten_dict(nn.unbox(params)).items():
        is_array = isinstance(value, jax.ShapeDtypeStruct) and jnp.issubdtype(value.dtype, jnp.inexact)
        require(
            is_array and not any("/" in part for part in path),
            f"The network {name} has a parameter, {'.'.join(path)}, that a model file cannot hold. Make each "
            "parameter one real or complex array, with no slash in its name.",
        )


def require_supported(module: nn.Module, features: int, outputs: int, precision: str) -> None:
    """Refuses, by the name of the cause, a `module` that is no pure function from `features` to `outputs` values."""
    require(isinstance(module, nn.Module), f"The network {type(module).__name__} must be a flax.linen.Module.")
    name, rows = type(module).__name__, jax.ShapeDtypeStruct((1, features), precision)
    try:
        variables = jax.eval_shape(partial(module.init, jax.random.key(0)), rows)
        _require_stateless(name, set(variables))
        _require_savable(name, variables["params"])
        # `init` lends its key to any layer that asks for one, so only `apply` shows those.
        result = jax.eval_shape(module.apply, variables, rows)
    except DgnnError:
        raise
    except InvalidRngError as error:
        raise DgnnError(
            f"The network {name} draws random numbers, as dropout does ({str(error).partition(' (http')[0]}), which "
            "dgnn cannot train yet. Leave that layer out, or give it deterministic=True."
        ) from None
    except (TypeError, ValueError) as error:
        raise DgnnError(
            f"The network {name} fails on rows of {features} features: {error}\n"
            "It is called with those rows alone. A layer with a mode, such as dropout, needs it fixed."
        ) from error
    shape = getattr(result, "shape", type(result).__name__)
    require(
        shape == (1, outputs),
        f"The network must map each row to {outputs} values; it gave {shape}. Give it an `outputs` field, and end in "
        "that width.",
    )
    require(not jnp.iscomplexobj(result), f"The network {name} gives complex values. Return their real part.")
