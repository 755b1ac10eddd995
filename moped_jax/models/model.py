"""A model that is given by its mean, for data with Gaussian noise."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from moped_jax.backend.programs.affine import is_linear
from moped_jax.backend.programs.operands import checking_operands
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base.derivatives import value_and_slopes
from moped_jax.base.inputs import Parameters, Shape, as_pytree
from moped_jax.base.tracing_errors import explaining
from moped_jax.models.data_shapes import shared_layout
from moped_jax.models.layout import Layout, arrays_by_name
from moped_jax.models.likelihood import log_normaliser, whitened_log_density
from moped_jax.models.likelihood_model import LikelihoodModel, with_likelihood
from moped_jax.models.parametrised import OfParameters, Parametrised
from moped_jax.models.traced import TracedModel
from moped_jax.noise.base import Noise, as_noise, on_rows
from moped_jax.priors.entries import template_of


class Model(Parametrised):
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
        factor: A function of the parameters whose value is added to ln L, such as the ln L of
            other data that are not Gaussian. It may return a dict of terms, which are summed.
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
        factor: OfParameters | None = None,
        rewrite: bool = True,
    ):
        super().__init__(prior, fiducial, constraint, derived, factor)
        if not isinstance(rewrite, bool | np.bool_):
            raise TypeError(f"`rewrite` must be True or False, got {rewrite!r}.")
        self.mean, self.rewrite = as_pytree(mean, "mean"), bool(rewrite)

    def layout(self, name: str) -> Layout:
        """The form of the data, as the mean has it."""

        def arrays(parameters: Parameters) -> Any:
            return arrays_by_name(self.mean(self.fixed | parameters))

        with explaining(f"The `mean` of {name!r}", self.prior), checking_operands({}):
            return Layout.of(jax.eval_shape(arrays, template_of(self.entries)))

    def traced(self, name: str, layout: Layout) -> TracedModel:
        function = self._snapshot(name, layout)
        return self._traced(name, function, self.rewrite and is_linear(function), self.rewrite)

    def _snapshot(self, name: str, layout: Layout) -> Snapshot:
        with explaining(subject := f"The `mean` of {name!r}", self.prior):
            return Snapshot(
                lambda p: layout.flat(self.mean(self.fixed | p), subject), template_of(self.entries)
            )

    def as_likelihood(self, noise: Noise | None, layout: Layout) -> LikelihoodModel:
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

        return with_likelihood(self, log_likelihood, fisher, Partial(lambda p: (mean(p), noise)))

    def with_function(self, function: Snapshot, layout: Layout, emulation: Any = None) -> Self:
        """With this, a function like that of its traced form, as its mean and its factor."""
        mean, factor = self._standing_in(function, layout)
        return self._with(mean=mean, factor=factor, emulation=emulation)

    def frozen(self, traced: TracedModel) -> Self:
        """Nothing looks at a mean again once it is traced."""
        return self

    def check_batch(self, name: str, shape: Shape) -> None:
        """A mean's own shape says what one data set is."""

    def simulator(self, noise: Any) -> tuple[Snapshot, Noise | None, Layout]:
        """A vector as a function of the parameters, the noise to add to it, and its form."""
        layout = shared_layout({"truth": self}, None, noise)
        return self._snapshot("truth", layout), layout.flat_noise(noise), layout
