"""What a scientist writes: a mean or a likelihood, a prior and a fiducial point."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.tree_util import Partial

from moped_jax.inputs import as_array, as_count
from moped_jax.prior_checks import check_inside, check_prior
from moped_jax.priors import Parameters


class _Parametrised(eqx.Module):
    prior: dict[str, dist.Distribution]
    fiducial: Parameters | None
    names: tuple[str, ...] = eqx.field(static=True)
    """The parameters in the order given, which a dict loses on its way through JAX."""

    def __init__(self, prior: Mapping[str, dist.Distribution], fiducial: Mapping[str, Any] | None):
        check_prior(prior)
        self.prior = dict(prior)
        self.names = tuple(prior)
        if fiducial is None and prior:
            self.fiducial = None
        else:
            self.fiducial = as_parameters({} if fiducial is None else fiducial, prior, "fiducial")
            check_inside(self.fiducial, prior)


class Model(_Parametrised):
    """A model for the mean of data with Gaussian noise.

    Args:
        mean: A pure JAX function from a dict of parameters to an array of shape ``(n,)``.
        prior: A continuous NumPyro distribution for each parameter, scalar or vector.
        fiducial: The parameters at which to compress. Without them, ``compare`` fits them.
        rewrite: Whether the library may recognise a linear mean, and multiply a mean's last
            linear step into the compression. With False it evaluates the mean as written.
    """

    mean: Callable[[Parameters], Array]
    rewrite: bool = eqx.field(static=True, default=True)

    def __init__(
        self,
        mean: Callable[[Parameters], Array],
        prior: Mapping[str, dist.Distribution],
        fiducial: Mapping[str, Any] | None = None,
        *,
        rewrite: bool = True,
    ):
        super().__init__(prior, fiducial)
        if not isinstance(rewrite, bool | np.bool_):
            raise TypeError(f"`rewrite` must be True or False, got {rewrite!r}.")
        self.mean, self.rewrite = as_pytree(mean, "mean"), bool(rewrite)


class LikelihoodModel(_Parametrised):
    """A model given by any differentiable likelihood.

    Args:
        log_likelihood: A pure JAX function of ``(parameters, data)``, for one data set.
        prior: As for ``Model``.
        fiducial: As for ``Model``.
        fisher: Optional. From parameters to the Fisher matrix, in the order of ``prior``.
        simulate: Optional. From ``(key, parameters)`` to one data set.
        data_shape: The shape of one data set, such as ``(16, 16)`` for an image. Without it, a
            vector is one data set, and data with two axes are a batch.
    """

    log_likelihood: Callable[[Parameters, Array], Array]
    fisher: Callable[[Parameters], Array] | None
    simulate: Callable[[Array, Parameters], Array] | None
    data_shape: tuple[int, ...] | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        log_likelihood: Callable[[Parameters, Array], Array],
        prior: Mapping[str, dist.Distribution],
        fiducial: Mapping[str, Any] | None = None,
        *,
        fisher: Callable[[Parameters], Array] | None = None,
        simulate: Callable[[Array, Parameters], Array] | None = None,
        data_shape: int | Sequence[int] | None = None,
    ):
        super().__init__(prior, fiducial)
        self.log_likelihood = as_pytree(log_likelihood, "log_likelihood")
        self.fisher = None if fisher is None else as_pytree(fisher, "fisher")
        self.simulate = None if simulate is None else as_pytree(simulate, "simulate")
        if data_shape is not None:
            sizes: Any = data_shape if np.ndim(data_shape) else [data_shape]
            data_shape = tuple(as_count(size, "data_shape") for size in sizes)
        self.data_shape = data_shape


AnyModel = Model | LikelihoodModel
Models = Mapping[str, AnyModel] | AnyModel


def as_named(models: Models) -> dict[str, AnyModel]:
    """A dict of models. One model on its own is called ``"model"``."""
    if isinstance(models, AnyModel):
        return {"model": models}
    if not isinstance(models, Mapping) or not models:
        raise TypeError(
            "`models` must be a dict from names to models, such as {'line': Model(...)}."
        )
    for name, model in models.items():
        if not isinstance(name, str) or not isinstance(model, AnyModel):
            raise TypeError(
                "`models` must map strings to Model or LikelihoodModel, but "
                f"{name!r} maps to {type(model).__name__}."
            )
    return dict(models)


def with_fiducial(model: AnyModel, fiducial: Parameters) -> Any:
    """A copy that shares the priors. A trip through a pytree would strip a user's own class."""
    other = copy.copy(model)
    object.__setattr__(other, "fiducial", {name: fiducial[name] for name in model.names})
    return other


def as_pytree(function: Callable[..., Array], argument: str) -> Callable[..., Array]:
    """Let a plain function pass through ``jit``. One that holds arrays as a pytree keeps them."""
    if not callable(function):
        raise TypeError(f"`{argument}` must be a function, got {type(function).__name__}.")
    return Partial(function) if jax.tree_util.all_leaves([function]) else function


def as_parameters(
    values: Mapping[str, Any], prior: Mapping[str, dist.Distribution], argument: str
) -> Parameters:
    """Float arrays with the names and shapes of the prior."""
    if not isinstance(values, Mapping) and not hasattr(values, "keys"):
        raise TypeError(f"`{argument}` must be a dict from parameter names to values.")
    if set(values.keys()) != set(prior):
        raise ValueError(
            f"`{argument}` names the parameters {list(values.keys())}, but `prior` names "
            f"{list(prior)}. Give both the same names."
        )
    parameters = {name: as_array(values[name], f"{argument}[{name!r}]") for name in prior}
    for name, value in parameters.items():
        if value.shape != tuple(prior[name].shape()):
            raise ValueError(
                f"`{argument}[{name!r}]` has shape {value.shape}, but its prior has shape "
                f"{prior[name].shape()}. For a vector of like priors, use `.expand([size])`."
            )
    return parameters
