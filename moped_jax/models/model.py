"""What a scientist writes: a mean or a likelihood, a prior and a fiducial point."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.tree_util import Partial

from moped_jax.backend.floats import float_type
from moped_jax.backend.programs.affine import AffineSplit
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base.derivatives import value_and_slopes
from moped_jax.base.inputs import Shape, as_array, as_count
from moped_jax.models.data_shapes import check_rows_wanted
from moped_jax.models.likelihood import log_normaliser, whitened_log_density
from moped_jax.models.traced import TracedModel, snapshot_of
from moped_jax.noise.base import Noise, as_noise, on_rows
from moped_jax.priors.checks import check_inside, check_prior
from moped_jax.priors.joint import Parameters, Prior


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

    @property
    def ordered_prior(self) -> dict[str, dist.Distribution]:
        return {name: self.prior[name] for name in self.names}

    def with_fiducial(self, fiducial: Parameters) -> Self:
        """A copy that shares the priors. A trip through a pytree would strip a user's own class."""
        other = copy.copy(self)
        object.__setattr__(other, "fiducial", {name: fiducial[name] for name in self.names})
        return other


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
    has_mean: ClassVar[bool] = True
    data_shape: ClassVar[None] = None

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

    def traced(self, name: str, size: int) -> TracedModel:
        """For data of ``size`` points."""
        prior = Prior(self.ordered_prior)
        function = snapshot_of(self.mean, f"The `mean` of {name!r}", (size,), prior.template)
        is_linear = self.rewrite and AffineSplit(function).is_linear
        return TracedModel(function, prior, self.fiducial, is_linear, self.rewrite)

    def as_likelihood(self, noise: Noise | None) -> "LikelihoodModel":
        """The same model with its noise inside."""
        noise = as_noise(noise)

        def log_likelihood(parameters: Parameters, data: Array) -> Array:
            chi_squared = jnp.sum(noise.whiten(data - self.mean(parameters)) ** 2)
            return whitened_log_density(chi_squared, noise.simulations) + log_normaliser(noise)

        def fisher(parameters: Parameters) -> Array:
            whitened = on_rows(noise.whiten, value_and_slopes(self.mean, parameters, self.names)[1])
            return whitened @ whitened.T

        def simulate(key: Array, parameters: Parameters) -> Array:
            return self.mean(parameters) + noise.sample(key)

        return LikelihoodModel(
            log_likelihood, self.ordered_prior, self.fiducial, fisher=fisher, simulate=simulate
        )

    def frozen(self, traced: TracedModel) -> Self:
        """Nothing looks at a mean again once it is traced."""
        return self

    def check_batch(self, name: str, shape: Shape) -> None:
        """A mean's own shape says what one data set is."""

    def simulator(self, noise: Noise | None) -> tuple[Snapshot, Noise | None]:
        """A function of the parameters, and the noise to add to it."""
        return self.traced("truth", as_noise(noise).size).function, noise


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
    data_shape: Shape | None = eqx.field(static=True, default=None)
    has_mean: ClassVar[bool] = False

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

    def traced(self, name: str, size: int) -> TracedModel:
        prior, data = Prior(self.ordered_prior), jax.ShapeDtypeStruct((size,), float_type())
        subject = f"The `log_likelihood` of {name!r}"
        function = snapshot_of(self.log_likelihood, subject, (), prior.template, data)
        return TracedModel(function, prior, self.fiducial, False)

    def as_likelihood(self, noise: Noise | None) -> "LikelihoodModel":
        """The same model for data as a vector."""
        if (shape := self.data_shape) is None:
            return self
        return LikelihoodModel(
            lambda parameters, data: self.log_likelihood(parameters, data.reshape(shape)),
            self.ordered_prior,
            self.fiducial,
            fisher=self.fisher,
            simulate=self.simulate and self._simulated,
        )

    def frozen(self, traced: TracedModel) -> "LikelihoodModel":
        """With snapshots for its functions, which may have changed by the time scores are made."""
        fisher = self.fisher if self.names else None
        fisher = fisher and Snapshot(fisher, traced.prior.template)
        return LikelihoodModel(traced.function, self.ordered_prior, self.fiducial, fisher=fisher)

    def check_batch(self, name: str, shape: Shape) -> None:
        if self.data_shape is None and len(shape) == 2:
            check_rows_wanted(self.log_likelihood, Prior(self.prior), name, shape)

    def simulator(self, noise: Noise | None) -> tuple[Snapshot, Noise | None]:
        """A function of a key's bits and the parameters, to which no noise is added."""
        if self.simulate is None:
            raise ValueError(
                "The true model is a LikelihoodModel, so it needs a `simulate` function."
            )

        def simulate(bits: Array, parameters: Parameters) -> Array:
            return self._simulated(jax.random.wrap_key_data(bits, impl="threefry2x32"), parameters)

        return Snapshot(simulate, np.zeros(2, np.uint32), Prior(self.prior).template), None

    def _simulated(self, key: Array, parameters: Parameters) -> Array:
        assert self.simulate is not None
        data, shape = jnp.asarray(self.simulate(key, parameters)), self.data_shape
        if data.ndim != 1 if shape is None else data.shape != shape:
            raise ValueError(
                f"`simulate` returns shape {data.shape}, but must return "
                f"{'(n,)' if shape is None else shape}. `data_shape` says what one data set is."
            )
        return data.ravel()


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


def shared_shape(models: Mapping[str, AnyModel]) -> Shape | None:
    """The ``data_shape`` of these models, or None if none gives one."""
    shapes = {name: model.data_shape for name, model in models.items() if not model.has_mean}
    given = {shape for shape in shapes.values() if shape is not None}
    if len(given) > 1 or (None in shapes.values() and any(len(shape) != 1 for shape in given)):
        raise ValueError(
            f"Models of the same data need the same `data_shape`, but these have {shapes}."
        )
    return given.pop() if given else None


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
