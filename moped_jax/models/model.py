"""What a scientist writes: a mean or a likelihood, a prior and a fiducial point."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from moped_jax.backend.programs.affine import is_linear
from moped_jax.backend.programs.operands import checked, checking_operands
from moped_jax.backend.programs.snapshots import Snapshot, real_snapshot
from moped_jax.backend.tracers import known
from moped_jax.base.derivatives import value_and_slopes
from moped_jax.base.inputs import Parameters, Shape, as_pytree
from moped_jax.base.tracing_errors import explaining
from moped_jax.models.data_shapes import check_rows_wanted, declared_layout, shared_layout
from moped_jax.models.emulated import stand_in
from moped_jax.models.layout import Layout, by_name
from moped_jax.models.likelihood import log_normaliser, whitened_log_density
from moped_jax.models.traced import TracedModel
from moped_jax.noise.base import Noise, as_noise, on_rows
from moped_jax.priors.checks import check_inside
from moped_jax.priors.entries import (
    Entries,
    as_entries,
    as_parameters,
    distributions_at,
    fixed_among,
    free_among,
    template_of,
)
from moped_jax.priors.joint import Prior, as_verdict
from moped_jax.priors.maps.calling import floats

OfParameters = Callable[[Parameters], Any]


class _Parametrised(eqx.Module):
    prior: Entries
    fiducial: Parameters | None
    constraint: OfParameters | None
    derived: dict[str, OfParameters]
    emulation: Any = eqx.field(static=True, default=None, kw_only=True)
    """For a model that ``emulate`` made: what that cost, and how well it passed its check."""
    order: tuple[str, ...] = eqx.field(static=True)
    """The names in ``prior``, then those in ``derived``. A dict loses its order inside JAX."""

    def __init__(self, prior: Any, fiducial: Any, constraint: Any, derived: Any):
        self.prior = as_entries(prior)
        self.constraint = None if constraint is None else as_pytree(constraint, "constraint")
        if not isinstance(derived := {} if derived is None else derived, Mapping):
            raise TypeError("`derived` must be a dict from names to functions of the parameters.")
        if clashes := [name for name in derived if name in prior or not isinstance(name, str)]:
            raise ValueError(f"`derived` needs names that are new strings, unlike {clashes}.")
        self.derived = {name: as_pytree(f, f"derived[{name!r}]") for name, f in derived.items()}
        self.order = (*prior, *derived)
        self.fiducial = None
        if fiducial is not None or not self.names:
            values = as_parameters({} if fiducial is None else fiducial, self.entries, "fiducial")
            self.fiducial = values | self.fixed
            check_inside(values, distributions_at(self.entries, values))
            self._check_kept(self.fiducial)

    def _check_kept(self, fiducial: Parameters) -> None:
        with explaining("The `constraint`", fiducial):
            kept = self.constraint is None or as_verdict(self.constraint(fiducial))
        if not np.all(known(kept)):
            raise ValueError("The `fiducial` lies outside the `constraint`. Move it inside.")

    @property
    def entries(self) -> Entries:
        """The prior, in the order given."""
        return {name: self.prior[name] for name in self.order if name in self.prior}

    @property
    def fixed(self) -> Parameters:
        return fixed_among(self.prior)

    @property
    def names(self) -> tuple[str, ...]:
        """Of the free parameters."""
        return free_among(self.entries)

    def with_fiducial(self, fiducial: Parameters) -> Self:
        """A copy that shares the priors. A trip through a pytree would strip a user's own class."""
        return self._with(fiducial={k: fiducial[k] for k in self.names} | self.fixed)

    def _with(self, **fields: Any) -> Self:
        other = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(other, name, value)
        return other

    def _ordered_derived(self) -> dict[str, OfParameters]:
        return {name: self.derived[name] for name in self.order if name in self.derived}

    def _traced(
        self, function: Snapshot, is_linear: bool = False, rewrite: bool = True
    ) -> TracedModel:
        prior = Prior(self.entries, self.constraint, self._ordered_derived())
        fiducial = None if self.fiducial is None else {k: self.fiducial[k] for k in self.names}
        return TracedModel(function, prior, fiducial, is_linear, rewrite).with_function(function)

    def _with_likelihood(self, log_likelihood: Any, fisher: Any) -> "LikelihoodModel":
        options: dict[str, Any] = {
            "constraint": self.constraint,
            "derived": self._ordered_derived(),
        }
        return LikelihoodModel(
            log_likelihood, self.entries, self.fiducial, fisher=fisher, **options
        )


class Model(_Parametrised):
    """A model for the mean of data with Gaussian noise.

    Args:
        mean: A pure JAX function from a dict of parameters to what the data would be without
            noise: an array of any shape, real or complex, or a dict of them.
        prior: For each parameter, scalar or not: a continuous NumPyro distribution; a number or an
            array, which fixes it; or a function of the parameters before it that returns a
            distribution.
        fiducial: The parameters at which to compress. Without them, ``compare`` fits them.
        constraint: A function of the parameters that is true where the prior lives. The prior is
            normalised there.
        derived: Functions of the parameters by name, whose values join the posterior.
        rewrite: Whether the library may recognise a linear mean, and multiply a mean's last
            linear step into the compression. With False it evaluates the mean as written.

    Examples:
        >>> x = np.linspace(0, 1, 3)
        >>> line = mj.Model(lambda p: p["a"] + p["b"] * x, {"a": 1.0, "b": dist.Normal(0, 3)})
        >>> print(line.mean({"a": 1.0, "b": 2.0}))
        [1. 2. 3.]
    """

    mean: OfParameters
    rewrite: bool = eqx.field(static=True, default=True)
    has_mean: ClassVar[bool] = True

    def __init__(
        self,
        mean: OfParameters,
        prior: Mapping[str, Any],
        fiducial: Mapping[str, Any] | None = None,
        *,
        constraint: OfParameters | None = None,
        derived: Mapping[str, OfParameters] | None = None,
        rewrite: bool = True,
    ):
        super().__init__(prior, fiducial, constraint, derived)
        if not isinstance(rewrite, bool | np.bool_):
            raise TypeError(f"`rewrite` must be True or False, got {rewrite!r}.")
        self.mean, self.rewrite = as_pytree(mean, "mean"), bool(rewrite)

    def layout(self, name: str) -> Layout:
        """The form of the data, as the mean has it."""

        def arrays(parameters: Parameters) -> Any:
            return {
                k: jnp.asarray(checked(x))
                for k, x in by_name(self.mean(self.fixed | parameters)).items()
            }

        with explaining(f"The `mean` of {name!r}", self.prior), checking_operands({}):
            return Layout.of(jax.eval_shape(arrays, template_of(self.entries)))

    def traced(self, name: str, layout: Layout) -> TracedModel:
        function = self._snapshot(name, layout)
        return self._traced(function, self.rewrite and is_linear(function), self.rewrite)

    def _snapshot(self, name: str, layout: Layout) -> Snapshot:
        with explaining(subject := f"The `mean` of {name!r}", self.prior):
            return Snapshot(
                lambda p: layout.flat(self.mean(self.fixed | p), subject), template_of(self.entries)
            )

    def as_likelihood(self, noise: Noise | None, layout: Layout) -> "LikelihoodModel":
        """The same model for data as a vector, with the noise of that vector inside."""
        noise = as_noise(noise)

        def mean(parameters: Parameters) -> Array:
            return layout.flat(self.mean(parameters), "The `mean`")

        def log_likelihood(parameters: Parameters, data: Array) -> Array:
            chi_squared = jnp.sum(noise.whiten(data - mean(parameters)) ** 2)
            return whitened_log_density(chi_squared, noise.simulations) + log_normaliser(noise)

        def fisher(parameters: Parameters) -> Array:
            whitened = on_rows(noise.whiten, value_and_slopes(mean, parameters, self.names)[1])
            return whitened @ whitened.T

        return self._with_likelihood(log_likelihood, fisher)

    def with_function(self, function: Snapshot, layout: Layout, emulation: Any = None) -> Self:
        """With this, a function like that of its traced form, as its mean."""
        return self._with(mean=Partial(stand_in, function, layout, self.fixed), emulation=emulation)

    def frozen(self, traced: TracedModel) -> Self:
        """Nothing looks at a mean again once it is traced."""
        return self

    def check_batch(self, name: str, shape: Shape) -> None:
        """A mean's own shape says what one data set is."""

    def simulator(self, noise: Any) -> tuple[Snapshot, Noise | None, Layout]:
        """A vector as a function of the parameters, the noise to add to it, and its form."""
        layout = shared_layout({"truth": self}, None, noise)
        return self._snapshot("truth", layout), layout.flat_noise(noise), layout


class LikelihoodModel(_Parametrised):
    """A model given by any likelihood.

    Args:
        log_likelihood: A pure JAX function of ``(parameters, data)``, for one data set.
        fisher: Optional. From parameters to the Fisher matrix of the free ones, in their order.
        simulate: Optional. From ``(key, parameters)`` to one data set.
        data_shape: The shape of one data set, such as ``(16, 16)`` for an image, or a dict of
            shapes. Without it, a vector is one data set, and data with two axes are a batch.

    The other arguments are those of ``Model``.

    Examples:
        >>> def log_likelihood(p, data):
        ...     return dist.StudentT(3, p["level"], 0.3).log_prob(data).sum()
        >>> robust = mj.LikelihoodModel(log_likelihood, {"level": dist.Normal(0, 1)})
    """

    log_likelihood: Callable[[Parameters, Any], Array]
    fisher: OfParameters | None
    simulate: Callable[[Array, Parameters], Any] | None
    declared: Layout | None = eqx.field(static=True, default=None)
    observations: bytes | None = eqx.field(static=True, default=None)
    """For a model from NumPyro, a digest of the values that it observed."""
    has_mean: ClassVar[bool] = False

    def __init__(
        self,
        log_likelihood: Callable[[Parameters, Any], Array],
        prior: Mapping[str, Any],
        fiducial: Mapping[str, Any] | None = None,
        *,
        constraint: OfParameters | None = None,
        derived: Mapping[str, OfParameters] | None = None,
        fisher: OfParameters | None = None,
        simulate: Callable[[Array, Parameters], Any] | None = None,
        data_shape: Any = None,
    ):
        super().__init__(prior, fiducial, constraint, derived)
        self.log_likelihood = as_pytree(log_likelihood, "log_likelihood")
        self.fisher = None if fisher is None else as_pytree(fisher, "fisher")
        self.simulate = None if simulate is None else as_pytree(simulate, "simulate")
        self.declared = None if data_shape is None else declared_layout(data_shape)

    def having_observed(self, digest: bytes | None) -> Self:
        return self._with(observations=digest)

    @property
    def data_shape(self) -> Any:
        return self.declared and self.declared.shape

    def layout(self, name: str) -> Layout | None:
        return self.declared

    def traced(self, name: str, layout: Layout) -> TracedModel:
        def of_vector(parameters: Parameters, data: Array) -> Array:
            return self.log_likelihood(self.fixed | parameters, layout.shaped(data))

        with explaining(subject := f"The `log_likelihood` of {name!r}", self.prior):
            function = real_snapshot(of_vector, template_of(self.entries), floats((layout.size,)))
        if function.shape:
            raise ValueError(
                f"{subject} returns shape {function.shape}, but must return one number: sum it."
            )
        return self._traced(function)

    def as_likelihood(self, noise: Noise | None, layout: Layout) -> "LikelihoodModel":
        """The same model for data as a vector."""
        if layout.is_vector:
            return self
        return self._with_likelihood(
            lambda p, data: self.log_likelihood(p, layout.shaped(data)), self.fisher
        )

    def with_function(self, function: Snapshot, layout: Layout, emulation: Any = None) -> Self:
        own = Partial(stand_in, function, layout, self.fixed)
        return self._with(log_likelihood=own, fisher=None, emulation=emulation)

    def frozen(self, traced: TracedModel) -> "LikelihoodModel":
        """With snapshots for its functions, which may have changed by the time scores are made."""
        own = self.fisher if self.names else None
        fisher = own and real_snapshot(lambda p: own(self.fixed | p), traced.prior.template)

        def of_free(function: Any) -> Any:
            return function and (lambda p, *data: function({k: p[k] for k in self.names}, *data))

        return self._with_likelihood(of_free(traced.function), of_free(fisher))

    def check_batch(self, name: str, shape: Shape) -> None:
        if self.declared is None and len(shape) == 2:
            check_rows_wanted(
                lambda p, data: self.log_likelihood(self.fixed | p, data),
                template_of(self.entries),
                name,
                shape,
            )

    def simulator(self, noise: Any) -> tuple[Snapshot, Noise | None, Layout]:
        """A vector as a function of a key's bits and the parameters, no noise, and its form."""
        if (simulate := self.simulate) is None:
            raise ValueError(
                "The true model is a LikelihoodModel, so it needs a `simulate` function. A "
                "`gaussian_model` whose mean and variance are single numbers needs a `data_shape`."
            )
        layouts = []

        def vector(bits: Array, parameters: Parameters) -> Array:
            key = jax.random.wrap_key_data(bits, impl="threefry2x32")
            data = {
                k: jnp.asarray(x)
                for k, x in by_name(simulate(key, self.fixed | parameters)).items()
            }
            layouts.append(own := Layout.of(data))
            are_vectors = all(len(part.shape) == 1 for part in own.parts)
            if not (are_vectors if self.declared is None else own.shape == self.data_shape):
                raise ValueError(
                    f"`simulate` returns shape {own.shape}, but must return "
                    f"{self.data_shape or '(n,)'}. `data_shape` says what one data set is."
                )
            return own.flat(data, "`simulate`")

        with explaining("`simulate`", self.prior):
            function = Snapshot(vector, np.zeros(2, np.uint32), template_of(self.entries))
        return function, None, layouts[-1]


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
                f"{name!r} maps to {type(model).__name__}.{_hint(model)}"
            )
    _check_same_observations(models)
    return dict(models)


def _hint(model: Any) -> str:
    if isinstance(model, tuple):
        return " `from_numpyro` returns (model, data): give the model here, and the data next."
    if callable(model):
        return " Wrap a mean in Model(mean, prior), or convert a NumPyro model with `from_numpyro`."
    return ""


def _check_same_observations(models: Mapping[str, AnyModel]) -> None:
    seen = {getattr(model, "observations", None): name for name, model in models.items()}
    if len(names := [name for digest, name in seen.items() if digest]) > 1:
        raise ValueError(
            f"{names[0]!r} and {names[1]!r} observed different values, so their evidences cannot "
            "be compared. Give `from_numpyro` the same data for each. If one transforms them, as "
            "in obs=log(y), observe y itself with a transformed distribution, such as LogNormal."
        )
