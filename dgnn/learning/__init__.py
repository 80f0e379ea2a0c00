"""`fit` and what it is made of: data, losses, optimisers, checkpoints; and models.

These names load on first use, so that `recipe` and `model_file` can be imported without JAX.
"""

from dgnn.support.lazy import lazy_names

_PUBLIC = {
    "copies": ["with_coarse_copies"],
    "data": ["Flow"],
    "fitting": ["fit", "train"],
    "history": ["Epoch"],
    "model": ["Model", "load_model"],
    "recipe": ["Recipe"],
    "trained": ["Trained"],
}
__all__ = sorted(name for names in _PUBLIC.values() for name in names)
__getattr__ = lazy_names(__name__, _PUBLIC)
