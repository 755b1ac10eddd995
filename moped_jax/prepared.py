"""A model as the library computes with it: traced, checked, and made of arrays alone."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from moped_jax.affine import AffineSplit
from moped_jax.data_shapes import Shape, flat_data, flat_model
from moped_jax.inputs import as_array, float_type
from moped_jax.likelihood import whitened_log_density, whitened_log_normaliser
from moped_jax.models import AnyModel, LikelihoodModel, Model
from moped_jax.noise import Noise
from moped_jax.noise.base import on_rows
from moped_jax.operands import Reinterpreted
from moped_jax.priors import Parameters, Prior
from moped_jax.tracing import Snapshot


class Prepared(eqx.Module):
    function: Snapshot
    """The mean, of the parameters; or the log-likelihood, of the parameters and the data."""
    prior: Prior
    fiducial: Parameters | None
    is_linear: bool = eqx.field(static=True)
    rewrite: bool = eqx.field(static=True, default=True)


def prepare(model: AnyModel, name: str, size: int) -> Prepared:
    """Trace a model for data of ``size`` points."""
    prior = Prior({key: model.prior[key] for key in model.names})
    parameters = prior.template
    if isinstance(model, Model):
        function = _trace(model.mean, f"The `mean` of {name!r}", (size,), parameters)
        is_linear = model.rewrite and AffineSplit(function).is_linear
        return Prepared(function, prior, model.fiducial, is_linear, model.rewrite)
    data = jax.ShapeDtypeStruct((size,), float_type())
    subject = f"The `log_likelihood` of {name!r}"
    function = _trace(model.log_likelihood, subject, (), parameters, data)
    return Prepared(function, prior, model.fiducial, False)


def _trace(
    function: Callable[..., Array], subject: str, shape: tuple[int, ...], *arguments: Any
) -> Snapshot:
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


def with_noise(model: AnyModel, noise: Noise | None) -> LikelihoodModel:
    """Any model as a ``LikelihoodModel`` of a vector, which a mean becomes with its noise."""
    if isinstance(model, LikelihoodModel):
        return flat_model(model)
    noise = required(noise)
    mean, prior = model.mean, {name: model.prior[name] for name in model.names}
    layout = Prior(prior)

    def log_likelihood(parameters: Parameters, data: Array) -> Array:
        chi_squared = jnp.sum(noise.whiten(data - mean(parameters)) ** 2)
        return whitened_log_density(chi_squared, noise.simulations) + log_normaliser(noise)

    def fisher(parameters: Parameters) -> Array:
        slopes = jax.jacfwd(lambda v: mean(layout.unflatten(v)))(layout.flatten(parameters))
        whitened = on_rows(noise.whiten, slopes.T)
        return whitened @ whitened.T

    def simulate(key: Array, parameters: Parameters) -> Array:
        return mean(parameters) + noise.sample(key)

    return LikelihoodModel(log_likelihood, prior, model.fiducial, fisher=fisher, simulate=simulate)


def required(noise: Noise | None) -> Noise:
    if not isinstance(noise, Noise):
        got = "none was given" if noise is None else f"got {type(noise).__name__}"
        raise TypeError(
            "A Model needs `noise`, such as DenseNoise(covariance) or DiagonalNoise(sigma=...); "
            f"{got}."
        )
    return noise


def no_fiducial(name: str) -> ValueError:
    return ValueError(
        f"{name!r} has no `fiducial` to compress at. Give it one, or call `fit_fiducial`."
    )


def log_normaliser(noise: Noise) -> Array:
    """The constant in front of the likelihood of the full data, as a logarithm."""
    return whitened_log_normaliser(noise.size, noise.simulations) - 0.5 * noise.log_determinant()


def as_data(data: Any, size: int | None, batch: bool = True) -> Array:
    """One data set ``(n,)`` or, where allowed, a batch ``(R, n)``."""
    array = as_array(data, "data")
    shapes = "(n,) for one data set" + (
        " or (R, n) for a batch" if batch else "; vmap over batches"
    )
    if array.ndim not in ((1, 2) if batch else (1,)) or not array.size:
        raise ValueError(
            f"`data` has shape {array.shape}, but must have shape {shapes}. A LikelihoodModel "
            "takes other shapes through its `data_shape`."
        )
    if size is not None and array.shape[-1] != size:
        hint = " Transpose it." if array.shape[0] == size else ""
        raise ValueError(
            f"`data` has shape {array.shape}, but the noise or compression describes n = {size} "
            f"points. It must have shape {shapes}.{hint}"
        )
    return array


def as_rows(data: Any, size: int, shape: Shape | None = None) -> Array:
    """Data sets along the last axis of an array of any shape, once those of ``shape`` are flat."""
    array = as_array(flat_data(data, shape), "data")
    if array.shape[-1:] != (size,):
        raise ValueError(
            f"`data` has shape {array.shape}, but its last axis must hold the {size} points that "
            "this compression was made for."
        )
    return array
