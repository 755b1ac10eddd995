"""The functions of an input's ``prior`` block, which are plain Python, and are not normalised."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from moped_jax.backend.floats import float_type
from moped_jax.base.inputs import Parameters

_DRAWS, _REPLICATES, _MOST_DRAWS = 2**12, 8, 2**17
_PRECISE, _ALLOWED = 0.002, 0.01
"""The error in ln of the normalisation: that which is wanted, and the most that is accepted."""
_STEP = 3e-3
"""Of the finite differences, in widths of a parameter's own prior."""


class _OnColumns:
    """A function of single numbers, for many points. It gets whole arrays if it can take them."""

    def __init__(self, function: Callable[..., Any], names: Iterable[str]):
        self._function, self._names = function, list(names)
        self._takes_arrays: bool | None = None

    def __call__(self, columns: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        own = {name: columns[name] for name in self._names}
        if self._takes_arrays:
            return np.asarray(self._function(**own), float)
        rows = zip(*own.values(), strict=True) if own else [()] * count
        values = [self._function(**dict(zip(own, row, strict=True))) for row in rows]
        found = np.array(values, float).reshape(count)
        if self._takes_arrays is None:
            self._takes_arrays = False
            # An `if` on an array raises an error.
            with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
                whole = np.asarray(self._function(**own), float)
                self._takes_arrays = whole.shape == found.shape and np.allclose(
                    whole, found, 1e-12, 0
                )
        return found


class OutsidePriors:
    """Where their sum is minus infinity is a constraint. What else they do is a factor."""

    def __init__(self, model: Any, fixed: Mapping[str, float]):
        parameters, given = model.parameterization, model.prior.external.values()
        sources, read = parameters.input_dependencies, {k for own in given for k in own.params}
        read |= {other for name in read for other in sources.get(name, ())}
        self._functions = [_OnColumns(own.logp, own.params) for own in given]
        self._lambdas = {
            name: _OnColumns(functools.partial(parameters.get_input_func, name), own)
            for name, own in sources.items()  # which are in the order of their evaluation
            if name in read
        }
        self.names = sorted(read - self._lambdas.keys())
        self._priors = dict(zip(parameters.sampled_params(), model.prior.pdf, strict=True))
        self._fixed = fixed
        self._values(some := self._drawn(256, 0))
        self.cuts, self.weighs, self._log_mean = self._measured()
        self._steps = _STEP * np.subtract(*np.quantile(some, [0.75, 0.25], axis=0))

    def constraint(self, parameters: Parameters) -> Array:
        return self._on_host(jax.lax.stop_gradient(self._row(parameters))) > -jnp.inf

    def log_weight(self, parameters: Parameters) -> Array:
        """Its exponential has a mean of one, over the prior that the constraint leaves."""
        return self._smooth(self._row(parameters)) - self._log_mean

    def _row(self, parameters: Parameters) -> Array:
        values = {**self._fixed, **parameters}
        return jnp.array([values[name] for name in self.names], float_type())

    def _on_host(self, row: Array) -> Array:
        result = jax.ShapeDtypeStruct(row.shape[:-1], float_type())
        return jax.pure_callback(self._callback, result, row, vmap_method="expand_dims")

    @functools.cached_property
    def _callback(self) -> Callable[[Any], np.ndarray]:
        def on_rows(rows: Any) -> np.ndarray:
            values = self._values(np.asarray(rows, float).reshape(-1, len(self.names)))
            return values.reshape(rows.shape[:-1]).astype(rows.dtype)

        return on_rows

    @functools.cached_property
    def _smooth(self) -> Callable[[Array], Array]:
        """With first and second derivatives, by central differences."""
        function, steps = jax.custom_jvp(self._on_host), np.where(self._steps, self._steps, _STEP)
        moves = np.diag(steps)
        corners = np.array([a * moves[:, None] + b * moves for a in (1, -1) for b in (1, -1)]) / 2

        @function.defjvp
        def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
            centre = jax.lax.stop_gradient(row := primals[0])
            values = self._on_host(centre + corners.astype(row.dtype))
            middle = values[1, 0, 0]
            values = jnp.where(jnp.isfinite(values).all(), values - middle, 0)
            slopes = jnp.diagonal(values[0] - values[3]) / (2 * steps)
            bends = (values[0] - values[1] - values[2] + values[3]) / np.outer(steps, steps)
            change = (slopes + bends @ (row - centre)) @ tangents[0]
            return middle + (slopes @ (row - centre)).astype(row.dtype), change.astype(row.dtype)

        return function

    def _values(self, rows: np.ndarray) -> np.ndarray:
        columns = dict(zip(self.names, rows.T, strict=True))
        with np.errstate(all="ignore"):
            for name, function in self._lambdas.items():
                columns[name] = function(columns, len(rows))
            values = np.sum([function(columns, len(rows)) for function in self._functions], 0)
        return np.where(np.isnan(values), -np.inf, values)

    def _drawn(self, count: int, seed: int) -> np.ndarray:
        from scipy.stats import qmc  # slow to import

        cube = qmc.Sobol(len(self.names), rng=seed).random(count).T
        pairs = zip(self.names, cube, strict=True)
        columns = [
            self._priors[k].ppf(x) if k in self._priors else 0 * x + self._fixed[k]
            for k, x in pairs
        ]
        return np.transpose(columns)

    def _measured(self) -> tuple[bool, bool, float]:
        """Whether they cut, whether they vary elsewhere, and ln of their mean there."""
        count = _DRAWS
        while True:
            values = np.array([self._values(self._drawn(count, k)) for k in range(_REPLICATES)])
            if len(kept := values[values > -np.inf]):
                log_mean = special.logsumexp(kept) - np.log(len(kept))
                changes = np.where(values > -np.inf, np.expm1(values - log_mean), 0)
                error = changes.sum(1).std(ddof=1) * _REPLICATES**0.5 / len(kept)
                if error <= (_PRECISE if count < _MOST_DRAWS else _ALLOWED):
                    return len(kept) < values.size, bool(np.ptp(kept) > 0), float(log_mean)
            if count >= _MOST_DRAWS:
                raise ValueError(
                    "The functions of the `prior` block cannot be normalised, as they keep too "
                    f"little of the priors of {self.names}. Narrow those priors."
                )
            count = min(4 * count, _MOST_DRAWS)
