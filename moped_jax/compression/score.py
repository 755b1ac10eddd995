"""Score compression of any differentiable likelihood (Alsing & Wandelt 2018)."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.backend.compiling import compiled
from moped_jax.backend.tracers import is_traced
from moped_jax.base.chunks import bounded_map, over_rows
from moped_jax.base.inputs import Parameters, as_array, as_count, as_key, named
from moped_jax.compression.base import BaseCompression
from moped_jax.compression.basis import orthonormalise
from moped_jax.compression.expansion import Expansion, Scores
from moped_jax.compression.hardening import HardenedScore, hardened
from moped_jax.models import LikelihoodModel
from moped_jax.models.data_shapes import as_vectors, shared_layout
from moped_jax.models.layout import Layout, as_parts
from moped_jax.models.named import AnyModel, Models, admitted, as_named
from moped_jax.models.traced import no_fiducial
from moped_jax.noise import Noise

Curvature = Literal["auto", "observed", "fisher", "simulated"]


class ScoreCompression(BaseCompression):
    """Made by ``score``. Called on data ``(..., n)``, it gives the distinct scores ``(..., k)``."""

    scores: Scores
    reference: Array
    """The data set that it was made with."""
    kept: tuple[int, ...] = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)
    """What each summary is, such as ``"model: parameter"``."""
    form: Layout | None = eqx.field(static=True, default=None)
    needs_means: ClassVar[bool] = False

    def __call__(self, data: Any) -> Float[Array, "*batch k"]:
        statistics = over_rows(self.scores.statistics, self.rows(data))
        return statistics[..., np.array(self.kept, int)]

    def __repr__(self) -> str:
        return f"ScoreCompression({self.points} points to {self.size}: {list(self.labels)})"

    @property
    def view(self) -> Scores:
        return self.scores

    @property
    def size(self) -> int:
        """The number of summaries, k."""
        return len(self.kept)

    @property
    def layout(self) -> Layout:
        return self.form or Layout.vector(len(self.reference))

    def fisher_matrix(self, name: str = "model") -> Float[Array, "p p"]:
        """The curvature in use for a model, in the order of its prior."""
        return over_rows(self.scores.expansion(name).curvature, self.reference)

    def estimates(self, data: Any, name: str = "model") -> Parameters:
        """The scores as parameter estimates: one Fisher step from the fiducial."""
        return self.harden(name, nuisance=()).estimates(data)

    def harden(self, name: str = "model", *, nuisance: Sequence[str]) -> HardenedScore:
        """Summaries of the other parameters that do not respond to these, to first order."""
        return hardened(self.scores.expansion(name), self.reference, name, nuisance, self.layout)

    def adapted(self, models: Mapping[str, AnyModel], noise: Noise | None) -> "ScoreCompression":
        """It keeps its fiducials and its kinds of curvature."""
        expansions = dict(zip(self.scores.names, self.scores.expansions, strict=True))
        for name, given in models.items():
            model = given.as_likelihood(noise, vector := Layout.vector(self.points))
            old, new = named(expansions, name), model.traced(name, vector)
            if old.model.prior.labels != new.prior.labels:
                raise ValueError(
                    f"The compression was made for the parameters {old.model.prior.labels} of "
                    f"{name!r}, but that model now has {new.prior.labels}. Compress again."
                )
            fresh = Expansion(dataclasses.replace(new, fiducial=old.model.fiducial), old.fisher)
            if old.fisher is not None and not old.simulated:
                fresh = Expansion(fresh.model, _own_fisher(model, name, fresh))
            expansions[name] = fresh
        return dataclasses.replace(
            self, scores=Scores(tuple(expansions.values()), tuple(expansions))
        )


def score(
    models: Models,
    data: Any,
    noise: Noise | Mapping[str, Noise] | None = None,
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
    return scores_at(models, data, noise, curvature, key, simulations)


@own_arithmetic()
def scores_at(
    models: Models,
    data: Any,
    noise: Any = None,
    curvature: Curvature = "auto",
    key: Any = None,
    simulations: int = 0,
    may_be_impossible: bool = False,
) -> ScoreCompression:
    """As ``score``. The first row of a batch ``may_be_impossible`` for a model, like any other."""
    parts = as_parts(admitted(as_named(models), data), noise)
    layout = shared_layout(as_named(models), parts, noise)
    data, vector = as_vectors(parts, layout, 0), Layout.vector(layout.size)
    flat_noise = None if noise is None else layout.flat_noise(noise)
    if curvature not in ("auto", "observed", "fisher", "simulated"):
        raise ValueError(f"`curvature` must be observed, fisher or simulated, got {curvature!r}.")
    expansions = {}
    for name, given in as_named(models).items():
        model = given.as_likelihood(flat_noise, layout)
        if model.fiducial is None:
            raise no_fiducial(name)
        observed = Expansion(model.traced(name, vector), None)
        if (
            curvature == "observed"
            or not model.names
            or (curvature == "auto" and model.fisher is None)
        ):
            fisher = None
        elif curvature == "simulated":
            fisher = _simulated_fisher(given, name, noise, observed, key, simulations)
        else:
            fisher = _own_fisher(model, name, observed)
        expansions[name] = Expansion(observed.model, fisher, curvature == "simulated")
        _check_scores(expansions[name], name, data, may_be_impossible)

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
    kept = sorted(kept)
    return ScoreCompression(view, data, tuple(kept), tuple(labels[i] for i in kept), layout)


def _simulated_fisher(
    model: AnyModel, name: str, noise: Any, expansion: Expansion, key: Array | None, count: int
) -> Array:
    if not model.has_mean and getattr(model, "simulate", None) is None:
        raise ValueError(f"curvature='simulated' needs {name!r} to have a `simulate` function.")
    function, own, _ = model.simulator(noise)
    fiducial, size = expansion.model.fiducial, len(expansion.model.prior.labels)

    def simulated_score(key: Array) -> Array:
        if own is None:
            return expansion.score(function(jax.random.key_data(key)[-2:], fiducial))
        return expansion.score(function(fiducial) + own.sample(key))

    keys = jax.random.split(as_key(key), as_count(count, "simulations", size + 2, each=size + 2))
    scores = bounded_map(simulated_score, keys, max(function.footprint, expansion.model.footprint))
    return jnp.atleast_2d(jnp.cov(scores.T))


def _own_fisher(model: LikelihoodModel, name: str, expansion: Expansion) -> Array:
    if model.fisher is None:
        raise ValueError(f"curvature='fisher' needs {name!r} to have a `fisher` function.")
    fiducial, size = expansion.model.fiducial or {}, len(expansion.model.prior.labels)
    fisher = as_array(model.fisher(model.fixed | fiducial), f"the Fisher matrix of {name}")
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


def _check_scores(expansion: Expansion, name: str, data: Array, may_be_impossible: bool) -> None:
    value, slopes = over_rows(expansion.value, data), over_rows(expansion.score, data)
    if is_traced((value, slopes)) or (may_be_impossible and value == -np.inf):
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
