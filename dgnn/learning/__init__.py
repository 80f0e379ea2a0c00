"""Windows, the unrolled loss, the trainer, checkpoints and saved models."""

from dgnn.learning.model import Model, load_model
from dgnn.learning.trainer import Trained, train
from dgnn.learning.windows import Flow
from dgnn.recipe import Recipe

__all__ = ["Flow", "Model", "Recipe", "Trained", "load_model", "train"]
