"""What the ready likelihoods, ``poisson_model`` and ``gaussian_model``, share."""

from typing import Any

import jax
import jax.numpy as jnp

from moped_jax.base.inputs import Parameters
from moped_jax.models.layout import Layout, by_name
from moped_jax.models.parametrised import OfParameters
from moped_jax.noise.base import Noise
from moped_jax.priors.entries import Entries, fixed_among, template_of


@jax.tree_util.register_static
class Static(tuple):
    """Names or shapes, in a form that passes through ``jit``."""

    def __hash__(self) -> int:
        return hash(repr(self))


def shape_returned(function: OfParameters, entries: Entries) -> Any:
    """A shape or a dict of them, or None if the function has a fault, which tracing will report."""

    def arrays(parameters: Parameters) -> Any:
        values = by_name(function(fixed_among(entries) | parameters))
        return {
            k: jnp.zeros(x.size) if isinstance(x, Noise) else jnp.asarray(x)
            for k, x in values.items()
        }

    try:
        return Layout.of(jax.eval_shape(arrays, template_of(entries))).shape
    except Exception:
        return None


def unless_vector(shape: Any) -> Any:
    shapes = by_name(shape).values()
    return shape if all(shapes) and any(len(own) > 1 for own in shapes) else None
