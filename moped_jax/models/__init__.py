"""What a scientist writes, and the forms in which the library computes with it."""

from moped_jax.models.likelihood_model import LikelihoodModel
from moped_jax.models.model import Model

__all__ = ["LikelihoodModel", "Model"]
