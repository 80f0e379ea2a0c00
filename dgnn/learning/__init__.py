"""Windows, the unrolled loss, the trainer, checkpoints and saved models.

These names load on first use, so that `recipe` and `model_file` can be imported without JAX.
"""

from dgnn.support.lazy import lazy_names

__all__ = ["Flow", "Model", "Recipe", "Trained", "load_model", "train"]
__getattr__ = lazy_names(
    __name__,
    {"model": ["Model", "load_model"], "trainer": ["Trained", "train"], "windows": ["Flow"], "recipe": ["Recipe"]},
)
