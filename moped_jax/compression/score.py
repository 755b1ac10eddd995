"""Score compression of any differentiable likelihood (Alsing & Wandelt 2018)."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.compiling import compiled
from moped_jax.compression.basis import orthonormalise
from moped_jax.compression.linear import named
from moped_jax.compression.views import View, over_rows
from moped_jax.inputs import as_array, as_count, as_key, is_traced
from moped_jax.likelihood import GeneralLikelihood, Likelihood
from moped_jax.models import LikelihoodModel, Models, as_named
from moped_jax.noise import Noise
from moped_jax.prepared import Prepared, as_data, as_rows, prepare, with_noise
from moped_jax.priors import Parameters, Prior

Curvature = Literal["auto", "observed", "fisher", "simulated"]


class Expansion(eqx.Module):
    """One model's ln L, to second order about its fiducial."""

    model: Prepared
    fisher: Array | None
    """The curvature, or None to take each data set's own Hessian."""
    simulated: bool = eqx.field(static=True, default=False)

    @property
    def centre(self) -> Array:
        assert self.model.fiducial is not None
        return self.model.prior.flatten(self.model.fiducial)

    def _log_likelihood(self, vector: Array, data: Array) -> Array:
        return self.model.function(self.model.prior.unflatten(vector), data)

    def value(self, data: Array) -> Array:
        return self._log_likelihood(self.centre, data)

    def score(self, data: Array) -> Array:
        return jax.grad(self._log_likelihood)(self.centre, data)

    def curvature(self, data: Array) -> Array:
        if self.fisher is not None:
            return self.fisher
        return -jax.hessian(self._log_likelihood)(self.centre, data)


class _Quadratic(eqx.Module):
    """The expansion as a function of the parameters and of what ``Scores.observe`` gives."""

    layout: Prior
    centre: Array
    fisher: Array | None
    start: int = eqx.field(static=True)

    def __call__(self, parameters: Parameters, observed: Array) -> Array:
        step = self.layout.flatten(parameters) - self.centre
        size, own = len(step), observed[self.start :]
        curvature = self.fisher
        if curvature is None:
            curvature = own[1 + size : 1 + size + size**2].reshape(size, size)
        return own[0] + own[1 : 1 + size] @ step - 0.5 * step @ curvature @ step


class Scores(View):
    """For each model in turn: its ln L less the first model's, its score, and any Hessian."""

    expansions: tuple[Expansion, ...]
    names: tuple[str, ...] = eqx.field(static=True)

    def observe(self, data: Array) -> Array:
        parts = []
        for expansion in self.expansions:
            parts += [(expansion.value(data) - self.constant(data))[None], expansion.score(data)]
            parts += [expansion.curvature(data).ravel()] if expansion.fisher is None else []
        return jnp.concatenate(parts)

    def likelihood(self, name: str, model: Prepared) -> Likelihood:
        index = named({key: i for i, key in enumerate(self.names)}, name)
        start = 0
        for earlier in self.expansions[:index]:
            size = len(earlier.model.prior.labels)
            start += 1 + size + size**2 * (earlier.fisher is None)
        own = self.expansions[index]
        return GeneralLikelihood(_Quadratic(model.prior, own.centre, own.fisher, start))

    def constant(self, data: Array) -> Array:
        return self.expansions[0].value(data)

    def statistics(self, data: Array) -> Array:
        """All the scores, then the differences of ln L, which cancel only for nested models."""
        gaps = [e.value(data)[None] - self.constant(data) for e in self.expansions[1:]]
        return jnp.concatenate([*(e.score(data) for e in self.expansions), *gaps])


class ScoreCompression(eqx.Module):
    """Made by ``score``. Called on data ``(..., n)``, it gives the distinct scores ``(..., k)``."""

    view: Scores
    reference: Array
    """The data set that it was made with."""
    kept: tuple[int, ...] = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, data: Any) -> Array:
        statistics = over_rows(self.view.statistics, as_rows(data, len(self.reference)))
        return statistics[..., np.array(self.kept, int)]

    def __repr__(self) -> str:
        return f"ScoreCompression({len(self.reference)} points to {self.size}: {list(self.labels)})"

    @property
    def size(self) -> int:
        return len(self.kept)

    def fisher_matrix(self, name: str = "model") -> Array:
        """The curvature in use for a model, in the order of its prior."""
        return over_rows(self._expansion(name).curvature, self.reference)

    def estimates(self, data: Any, name: str = "model") -> Parameters:
        """The scores as parameter estimates: one Fisher step from the fiducial."""
        return self.harden(name, nuisance=()).estimates(data)

    def harden(self, name: str = "model", *, nuisance: Sequence[str]) -> "HardenedScore":
        """Summaries of the other parameters that do not respond to these, to first order."""
        expansion = self._expansion(name)
        prior = expansion.model.prior
        nuisance = [nuisance] if isinstance(nuisance, str) else list(nuisance)
        if not set(nuisance) < set(prior.names):
            raise ValueError(
                f"`nuisance` is {nuisance}, but must name some, not all, of {list(prior.names)}."
            )
        is_nuisance = np.array([label.partition("[")[0] in nuisance for label in prior.labels])
        wanted, unwanted = np.flatnonzero(~is_nuisance), np.flatnonzero(is_nuisance)
        fisher = self.fisher_matrix(name)
        _check_definite(fisher, name)
        regression = jnp.linalg.solve(
            fisher[np.ix_(unwanted, unwanted)], fisher[unwanted][:, wanted]
        )
        mixing = jnp.eye(len(fisher))[:, wanted].at[unwanted].set(-regression)
        names = tuple(key for key in prior.names if key not in nuisance)
        return HardenedScore(expansion, self.reference, mixing, mixing.T @ fisher @ mixing, names)

    def _expansion(self, name: str) -> Expansion:
        return named(dict(zip(self.view.names, self.view.expansions, strict=True)), name)


class HardenedScore(eqx.Module):
    """Nuisance-hardened summaries (Alsing & Wandelt 2019), for simulation-based inference.

    They drop what the data say about the nuisance parameters, which an evidence needs.
    """

    expansion: Expansion
    reference: Array
    mixing: Array
    fisher_matrix: Array
    """Of the parameters of interest, with the nuisance parameters marginalised."""
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, data: Any) -> Array:
        scores = over_rows(self.expansion.score, as_rows(data, len(self.reference)))
        return jnp.matmul(scores, self.mixing, precision="highest")

    def estimates(self, data: Any) -> Parameters:
        """The parameters of interest after one Fisher step from the fiducial."""
        steps = jnp.linalg.solve(self.fisher_matrix, self(data)[..., None])[..., 0]
        fiducial, estimates, start = self.expansion.model.fiducial or {}, {}, 0
        for name in self.names:
            step = steps[..., start : start + fiducial[name].size]
            estimates[name] = fiducial[name] + step.reshape(step.shape[:-1] + fiducial[name].shape)
            start += fiducial[name].size
        return estimates


def score(
    models: Models,
    data: Any,
    noise: Noise | None = None,
    *,
    curvature: Curvature = "auto",
    key: Array | None = None,
    simulations: int = 4096,
) -> ScoreCompression:
    """Compress to the gradients of every model's ln L at its fiducial, less those that repeat.

    Args:
        models: Each needs a fiducial. A ``Model`` needs ``noise`` too.
        data: One typical data set, at which repeats are found.
        curvature: ``"observed"`` is the Hessian of each data set, ``"fisher"`` the model's own
            Fisher matrix, and ``"simulated"`` the covariance of the score over ``simulations``
            of the model, drawn with ``key``. ``"auto"`` is the second where a model has one, and
            else the first.
    """
    data = as_data(data, None if noise is None else noise.size, batch=False)
    if curvature not in ("auto", "observed", "fisher", "simulated"):
        raise ValueError(f"`curvature` must be observed, fisher or simulated, got {curvature!r}.")
    expansions = {}
    for name, given in as_named(models).items():
        model = with_noise(given, noise)
        if model.fiducial is None:
            raise ValueError(
                f"{name!r} has no `fiducial` to compress at. Give it one, or call `fit_fiducial`."
            )
        observed = Expansion(prepare(model, name, len(data)), None)
        fisher = _fisher(model, name, observed, curvature, key, simulations)
        expansions[name] = Expansion(observed.model, fisher, curvature == "simulated")
        _check_finite(expansions[name], name, data)

    view = Scores(tuple(expansions.values()), tuple(expansions))
    labels = [f"{n}: {label}" for n, e in expansions.items() for label in e.model.prior.labels]
    count = len(labels)
    labels += [f"{name}: ln L" for name in view.names[1:]]
    # The largest model goes first, so that nested models get its scores.
    sizes = [len(e.model.prior.labels) for e in view.expansions for _ in e.model.prior.labels]
    order = (*sorted(range(count), key=lambda i: -sizes[i]), *range(count, len(labels)))
    kept = list(order)
    if order and not is_traced(adds := _distinct(view, data, order, count)):
        kept = [index for index, new in zip(order, np.asarray(adds), strict=True) if new]
    return ScoreCompression(view, data, tuple(sorted(kept)), tuple(labels[i] for i in sorted(kept)))


def for_models(compression: ScoreCompression, models: Mapping[str, Any]) -> ScoreCompression:
    """The same fiducials and kinds of curvature, for these models, which may have changed since."""
    expansions = dict(zip(compression.view.names, compression.view.expansions, strict=True))
    for name, model in models.items():
        old, new = named(expansions, name), prepare(model, name, len(compression.reference))
        if old.model.prior.labels != new.prior.labels:
            raise ValueError(
                f"The compression was made for the parameters {old.model.prior.labels} of "
                f"{name!r}, but that model now has {new.prior.labels}. Compress again."
            )
        fresh = Expansion(dataclasses.replace(new, fiducial=old.model.fiducial), old.fisher)
        if old.fisher is not None and not old.simulated:
            fresh = Expansion(fresh.model, _fisher(model, name, fresh, "fisher", None, 0))
        expansions[name] = fresh
    view = Scores(tuple(expansions.values()), tuple(expansions))
    return dataclasses.replace(compression, view=view)


def _fisher(
    model: LikelihoodModel,
    name: str,
    expansion: Expansion,
    curvature: Curvature,
    key: Array | None,
    simulations: int,
) -> Array | None:
    fiducial, size = expansion.model.fiducial or {}, len(expansion.model.prior.labels)
    if curvature == "observed" or not size or (curvature == "auto" and model.fisher is None):
        return None
    if curvature == "simulated":
        if (simulate := model.simulate) is None:
            raise ValueError(f"curvature='simulated' needs {name!r} to have a `simulate` function.")
        keys = jax.random.split(as_key(key), as_count(simulations, "simulations", size + 2))
        scores = jax.lax.map(lambda k: expansion.score(simulate(k, fiducial)), keys, batch_size=64)
        return jnp.atleast_2d(jnp.cov(scores.T))
    if model.fisher is None:
        raise ValueError(f"curvature='fisher' needs {name!r} to have a `fisher` function.")
    fisher = as_array(model.fisher(fiducial), f"the Fisher matrix of {name}")
    if fisher.shape != (size, size):
        raise ValueError(f"The `fisher` of {name!r} gives shape {fisher.shape}, not {size, size}.")
    return fisher


@compiled
def _distinct(view: Scores, data: Array, order: tuple[int, ...], scores: int) -> Array:
    """Which statistics are new as functions of the data, by their values and slopes at two sets."""

    def profile(function: Any) -> Array:
        other = jnp.roll(data, 1)
        change = (function(other) - function(data))[:, None]
        parts = [jax.jacrev(function)(data), jax.jacrev(function)(other), change]
        return jnp.nan_to_num(jnp.concatenate(parts, 1), posinf=0, neginf=0)

    rows = profile(view.statistics)[np.array(order)]
    size = jnp.linalg.norm(profile(lambda x: view.constant(x)[None])) + jnp.abs(view.constant(data))
    floor = 100 * jnp.finfo(rows.dtype).eps * size
    return orthonormalise(rows, floor * (np.array(order) >= scores))[1]


def _check_finite(expansion: Expansion, name: str, data: Array) -> None:
    value, slopes = over_rows(expansion.value, data), over_rows(expansion.score, data)
    if is_traced((value, slopes)):
        return
    if not np.isfinite(value):
        raise ValueError(
            f"The `log_likelihood` of {name!r} is {value} at its `fiducial`. Check the data, or "
            "move the fiducial to where the model is defined."
        )
    pairs = zip(expansion.model.prior.labels, np.asarray(slopes), strict=True)
    if bad := [label for label, slope in pairs if not np.isfinite(slope)]:
        raise ValueError(
            f"The score of {name!r} is NaN or infinite in {bad} at the `fiducial`. Move the "
            "fiducial off the singular point."
        )


def _check_definite(fisher: Array, name: str) -> None:
    if is_traced(fisher):
        return
    scale = np.sqrt(np.abs(np.diagonal(fisher)))
    least = 100 * np.finfo(fisher.dtype).eps
    if not scale.all() or np.linalg.eigvalsh(fisher / np.outer(scale, scale))[0] < least:
        raise ValueError(
            f"The curvature of {name!r} is not positive definite at its fiducial, so the score "
            "gives no estimate. Remove degenerate parameters, or use curvature='fisher'."
        )
