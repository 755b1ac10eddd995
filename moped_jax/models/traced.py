"""A model as the library computes with it: traced, checked, and made of arrays alone."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.backend.programs.operands import Reinterpreted
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base.derivatives import value_and_slopes
from moped_jax.priors.joint import Parameters, Prior


class TracedModel(eqx.Module):
    """What ``Model.traced`` and ``LikelihoodModel.traced`` give."""

    function: Snapshot
    """The mean, of the parameters; or the log-likelihood, of the parameters and the data."""
    prior: Prior
    fiducial: Parameters | None
    is_linear: bool = eqx.field(static=True)
    rewrite: bool = eqx.field(static=True, default=True)

    def linearised(self) -> tuple[Array, Array]:
        """The mean and its slopes at the fiducial. A linear model needs none."""
        prior = self.prior
        point = prior(jnp.zeros(prior.dimension)) if self.fiducial is None else self.fiducial
        return value_and_slopes(self.function, point, prior.names)


def snapshot_of(
    function: Callable[..., Array], subject: str, shape: tuple[int, ...], *arguments: Any
) -> Snapshot:
    """Trace a user's function that must return ``shape``, or say what is wrong with it."""
    try:
        snapshot = Snapshot(function, *arguments)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{subject} has a Python `if` or `while` on a parameter. Use jax.numpy.where instead."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{subject} hands a parameter to NumPy or plain Python, which JAX cannot "
            "differentiate. Write it with jax.numpy, or wrap it in moped_jax.external_mean. An "
            "array with units does this too: convert it first, with `.to_value(unit)`."
        ) from error
    except Reinterpreted as error:
        raise ValueError(f"{subject} {error}") from error
    except KeyError as error:
        raise ValueError(
            f"{subject} looks up {error}, but its `prior` names only {list(arguments[0])}. "
            "Give both the same names."
        ) from error
    if snapshot.shape != shape:
        wanted = f"shape {shape}, one value for each data point" if shape else "one number: sum it"
        raise ValueError(f"{subject} returns shape {snapshot.shape}, but must return {wanted}.")
    return snapshot


def no_fiducial(name: str) -> ValueError:
    return ValueError(
        f"{name!r} has no `fiducial` to compress at. Give it one, or call `fit_fiducial`."
    )
