"""A model that is given by any likelihood."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from moped_jax.backend.programs.snapshots import Snapshot, real_snapshot
from moped_jax.base.inputs import Parameters, Shape, as_pytree
from moped_jax.base.tracing_errors import explaining
from moped_jax.models.data_shapes import check_rows_wanted, declared_layout
from moped_jax.models.layout import Layout, arrays_by_name
from moped_jax.models.observations import Observations
from moped_jax.models.parametrised import OfParameters, Parametrised
from moped_jax.models.traced import TracedModel
from moped_jax.noise.base import Noise
from moped_jax.priors.entries import template_of
from moped_jax.priors.maps.calling import floats


class LikelihoodModel(Parametrised):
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
    observations: Observations | None = eqx.field(static=True, default=None)
    """For a model from NumPyro, the data that it was written for."""
    expected: Any = None
    """If it is known: from the parameters to the mean, and to its noise or None for counts."""
    has_mean: ClassVar[bool] = False

    def __init__(
        self,
        log_likelihood: Callable[[Parameters, Any], Array],
        prior: Mapping[str, Any],
        fiducial: Mapping[str, Any] | None = None,
        *,
        constraint: OfParameters | None = None,
        derived: Mapping[str, OfParameters] | None = None,
        factor: OfParameters | None = None,
        fisher: OfParameters | None = None,
        simulate: Callable[[Array, Parameters], Any] | None = None,
        data_shape: Any = None,
    ):
        super().__init__(prior, fiducial, constraint, derived, factor)
        self.log_likelihood = as_pytree(log_likelihood, "log_likelihood")
        self.fisher = None if fisher is None else as_pytree(fisher, "fisher")
        self.simulate = None if simulate is None else as_pytree(simulate, "simulate")
        self.declared = None if data_shape is None else declared_layout(data_shape)

    def having_observed(self, observations: Observations | None) -> Self:
        return self._with(observations=observations)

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
        return self._traced(name, function)

    def as_likelihood(self, noise: Noise | None, layout: Layout) -> "LikelihoodModel":
        """The same model for data as a vector."""
        expected = self.expected and Partial(self.expected, layout=layout)
        if layout.is_vector:
            return self._with(expected=expected)
        return with_likelihood(
            self, lambda p, data: self.log_likelihood(p, layout.shaped(data)), self.fisher, expected
        )

    def with_function(self, function: Snapshot, layout: Layout, emulation: Any = None) -> Self:
        own, factor = self._standing_in(function, layout)
        return self._with(
            log_likelihood=own, factor=factor, fisher=None, expected=None, emulation=emulation
        )

    def frozen(self, traced: TracedModel) -> "LikelihoodModel":
        """With snapshots for its functions, which may have changed by the time scores are made."""
        own = self.fisher if self.names else None
        fisher = own and real_snapshot(lambda p: own(self.fixed | p), traced.prior.template)

        def of_free(function: Any) -> Any:
            return function and (lambda p, *data: function({k: p[k] for k in self.names}, *data))

        expected = self.expected and Snapshot(
            lambda p: self.expected(self.fixed | p), traced.prior.template
        )
        return with_likelihood(
            self,
            of_free(traced.function),
            of_free(fisher),
            expected and Partial(_of_free, expected),
        )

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
            data = arrays_by_name(simulate(key, self.fixed | parameters))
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


def _of_free(function: Snapshot, parameters: Parameters, layout: Layout | None = None) -> Any:
    return function({name: parameters[name] for name in function.template[0]})


def with_likelihood(
    model: Parametrised, log_likelihood: Any, fisher: Any, expected: Any = None
) -> LikelihoodModel:
    """A model with the parameters of this one, and another likelihood."""
    return LikelihoodModel(
        log_likelihood,
        model.entries,
        model.fiducial,
        constraint=model.constraint,
        derived=model.ordered_derived,
        factor=model.factor,
        fisher=fisher,
    )._with(expected=expected)
