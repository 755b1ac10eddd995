"""The JAX side of learning an emulator: draws from its posterior, and the likelihood of calls."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base.chunks import bounded_map, map_chunks
from moped_jax.base.derivatives import value_and_gradient, value_and_jacobian
from moped_jax.base.inputs import Parameters
from moped_jax.base.qmc import numbered_key
from moped_jax.compression.linear import to_weights
from moped_jax.compression.views import Projection, View, Whitened
from moped_jax.emulation.pipeline import Pipeline, in_precision, is_slow, with_outputs
from moped_jax.emulation.readings import CASES, Reading, as_predictions, readings_of
from moped_jax.engine.arrays import evenly_by_weight, ndtri, on_host
from moped_jax.engine.dice import Dice
from moped_jax.engine.estimate import fits_on_host
from moped_jax.engine.evaluator import parameters_at, positions_of
from moped_jax.engine.target import Target
from moped_jax.integrators.importance import Importance, RunAhead, run_ahead
from moped_jax.models.factor import with_factor
from moped_jax.models.likelihood import Likelihood, Tempered, zero_where_invalid
from moped_jax.models.traced import TracedModel, apart
from moped_jax.priors.joint import Prior
from moped_jax.priors.maps.calling import evaluated

DRAWS = 512
_CHUNK = 32
_SUMMARIES = 64
"""Long data are sampled through so many summaries, which are chosen anew in each round."""
_SAMPLER = Importance(4096, tolerance=0.05)


class Draws(NamedTuple):
    """Points of equal weight, each from the posterior of one row of the data."""

    positions: np.ndarray
    rows: np.ndarray
    log_likelihood: np.ndarray
    """That by which they were drawn, up to a constant."""

    @staticmethod
    def at(positions: np.ndarray) -> "Draws":
        """For the first row."""
        return Draws(positions, np.zeros(len(positions), int), np.zeros(len(positions)))

    def take(self, chosen: Any) -> "Draws":
        return Draws(*(field[chosen] for field in self))


class SlowTarget:
    """One slow model and its data, in the ``view`` whose likelihood is wanted."""

    def __init__(
        self, name: str, model: TracedModel, pipeline: Pipeline, view: View, observed: Any
    ):
        self.name, self.model, self.pipeline, self.view = name, model, pipeline, view
        self.observed = np.atleast_2d(np.asarray(observed))
        self._prior = model.prior.deriving(())
        self._latest: tuple[Snapshot, TracedModel] | None = None
        self._emulated: tuple[Any, ...] = None, None, None, None
        self._tail = self._likelihood(view, pipeline.tail, rewrite=False)

    def simplified(self, key: Array) -> "SlowTarget":
        """With only the parts that need an emulator."""
        pipeline = self.pipeline.simplified(self.inputs(self.prior_draws(key).positions))
        if pipeline is self.pipeline:
            return self
        return SlowTarget(self.name, self.model, pipeline, self.view, self.observed)

    def parameters(self, position: np.ndarray) -> Parameters:
        return evaluated(self._prior, position)

    def positions(self, parameters: np.ndarray) -> np.ndarray:
        step = functools.partial(_positions, self._prior)
        return map_chunks(step, (in_precision(parameters),), DRAWS, least=DRAWS)

    def vectors(self, positions: np.ndarray) -> np.ndarray:
        """Undo ``positions``."""
        step = functools.partial(_vectors, self._prior)
        return map_chunks(step, (positions,), DRAWS, least=DRAWS).astype(float)

    def prior_draws(self, key: Array) -> Draws:
        """In an order of which every start is evenly spread."""
        dimension, count = self._prior.dimension, DRAWS * (32 if self._prior.is_weighted else 1)
        cube = Dice.of(key, np).cube(count, max(dimension, 1))[:, :dimension]
        return Draws.at(np.resize(self.allowed(in_precision(ndtri(cube))), (DRAWS, dimension)))

    def is_allowed(self, positions: np.ndarray) -> np.ndarray:
        """Whether the prior does not rule them out."""
        if not self._prior.is_weighted:
            return np.ones(len(positions), bool)
        step = functools.partial(_log_weights, self._prior)
        return np.isfinite(map_chunks(step, (positions,), DRAWS, least=DRAWS))

    def allowed(self, positions: np.ndarray) -> np.ndarray:
        return positions[self.is_allowed(positions)]

    def draws(
        self, function: Snapshot, near: Draws, rows: np.ndarray, temperature: float, key: Array
    ) -> Draws:
        """From the posteriors of these rows, with ln L divided by the temperature."""
        view, observed = self._summarised(function, near, rows[0])
        power = np.asarray(1 / temperature, float_type())
        likelihood, found = Tempered(self._likelihood(view, function), power), []
        for index, row in enumerate(rows):
            values = self.emulated(function, near._replace(rows=np.full(DRAWS, row)))
            guess = self.parameters(near.positions[np.argmax(values)])
            target = Target(likelihood, self._prior, jax.device_put(observed[row]), guess)
            positions, values = _sample(target, numbered_key(key, index))
            own = Draws(positions, np.full(DRAWS, row), values.astype(float) * temperature)
            found.append(own.take(slice(index, None, len(rows))))
        return Draws(*map(np.concatenate, zip(*found, strict=True)))

    def inputs(self, positions: np.ndarray) -> list[np.ndarray]:
        """For each part, a row for each position."""
        return inputs_at(self.pipeline, self._prior, positions)

    def emulated(self, function: Snapshot, draws: Draws) -> np.ndarray:
        """ln L at the draws, with this function for the model's. The last answer is kept."""
        old, positions, rows, values = self._emulated
        if not (old is function and positions is draws.positions and (rows == draws.rows).all()):
            values = self._values(self._likelihood(self.view, function, rewrite=False), draws, [])
            self._emulated = function, draws.positions, draws.rows, values
        return values

    def real(self, draws: Draws, outputs: list[np.ndarray]) -> np.ndarray:
        """ln L at the draws, where the codes gave these outputs."""
        return self._values(self._tail, draws, outputs)

    def readings(self) -> list[Reading]:
        sizes = [part.size for part in self.pipeline.parts]
        if self._tail.is_whitened and not is_slow(*self.model.prior.derived):
            return as_predictions(sizes)
        positions = self.prior_draws(jax.random.key(0)).positions[:CASES]
        # Where no count was seen, ln L is straight in a prediction, but only for those data.
        observed = np.stack([self.observed[0], self.observed[-1], self.observed[0] + 1])
        step = functools.partial(_with_slopes, self._tail, self._prior, tuple(sizes))

        def probe(outputs: np.ndarray, cases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rows = in_precision((positions[cases], observed[cases], outputs))
            both = map_chunks(step, rows, 16, least=16).astype(float)
            return both[:, 0], both[:, 1:]

        return readings_of(sizes, probe)

    def metric(self, part: int, at: Draws, outputs: list[np.ndarray], changes: Any) -> np.ndarray:
        """Changes in a part's output times its Fisher matrix, averaged over a few points."""
        points = at.positions, in_precision(outputs), self.observed[at.rows]
        step = functools.partial(_times_fisher, self._tail, self._prior, points, part)
        return map_chunks(step, (in_precision(changes),), _CHUNK).astype(float)

    def _values(self, likelihood: Likelihood, draws: Draws, outputs: list[np.ndarray]) -> Any:
        step = functools.partial(_log_likelihoods, likelihood, self._prior)
        arrays = draws.positions, self.observed[draws.rows], *in_precision(outputs)
        return map_chunks(step, arrays, 4 * _CHUNK, least=4 * _CHUNK).astype(float)

    def _likelihood(self, view: View, function: Snapshot, rewrite: bool = True) -> Likelihood:
        if self._latest is None or self._latest[0] is not function:
            own, factor = apart(function)
            model = dataclasses.replace(self.model, function=own, factor=factor, prior=self._prior)
            self._latest = function, model
        model = dataclasses.replace(self._latest[1], rewrite=rewrite)
        return with_factor(view.likelihood(self.name, model), model.factor)

    def _summarised(self, function: Snapshot, near: Draws, row: int) -> tuple[View, np.ndarray]:
        """A view with the directions in which the mean moves near these draws, and the misfit."""
        view = self.view
        if (
            not isinstance(view, Whitened)
            or view.noise.simulations
            or view.noise.size <= 2 * _SUMMARIES
        ):
            return view, self.observed
        likelihood = self._likelihood(view, function).of_data
        means = np.asarray(_predictions(likelihood, self._prior, near.positions[::4]), float)
        misfits = means[np.isfinite(means).all(1)] - self.observed[row]
        misfits = misfits / (np.linalg.norm(misfits, axis=1, keepdims=True) + 1)
        basis = np.zeros((_SUMMARIES, view.noise.size), float_type())
        axes = np.linalg.svd(misfits, full_matrices=False)[2][:_SUMMARIES]
        basis[: len(axes)] = axes
        placed = jax.device_put(basis)
        projection = Projection(to_weights(view.noise, placed), view.origin, placed, view.noise)
        return projection, self.observed @ basis.T


def inputs_at(pipeline: Pipeline, prior: Prior, positions: np.ndarray) -> list[np.ndarray]:
    step = functools.partial(_inputs_at, pipeline.inputs, prior)
    return [rows.astype(float) for rows in map_chunks(step, (positions,), DRAWS, least=DRAWS)]


_positions, _vectors = compiled(positions_of), compiled(parameters_at)


@compiled
def _log_weights(prior: Prior, positions: Any) -> Array:
    return bounded_map(prior.log_weight, positions, prior.footprint)


@on_host()
def _sample(target: Target, key: Array) -> tuple[np.ndarray, np.ndarray]:
    """Positions in no order, and ln L at each."""
    found = run_ahead(_SAMPLER, target, key)
    assert isinstance(found, RunAhead)
    positions, log_weights = found.attempt.samples
    order = Dice.of(key, np).bits(len(log_weights)).argsort()
    positions = positions[order[evenly_by_weight(log_weights[order], DRAWS)]]
    return positions, fits_on_host(target, positions, _SAMPLER.samples)


@compiled
def _inputs_at(inputs: Snapshot, prior: Prior, positions: Array) -> list[Array]:
    return bounded_map(
        lambda z: inputs(prior(z)), positions, max(inputs.footprint, prior.footprint)
    )


@compiled
def _predictions(likelihood: Likelihood, prior: Prior, positions: Any) -> Array:
    return bounded_map(lambda z: likelihood.predict(prior(z)), positions, likelihood.footprint)


@compiled
def _log_likelihoods(likelihood: Likelihood, prior: Prior, *rows: Array) -> Array:
    def one(row: tuple[Array, ...]) -> Array:
        z, observed, *outputs = row
        return zero_where_invalid(likelihood(with_outputs(prior(z), outputs), observed))

    return bounded_map(one, rows, likelihood.footprint)


@compiled
def _with_slopes(tail: Likelihood, prior: Prior, sizes: tuple[int, ...], *rows: Array) -> Array:
    def one(row: tuple[Array, ...]) -> Array:
        z, observed, outputs = row

        def of_outputs(own: Array) -> Array:
            return tail(with_outputs(prior(z), jnp.split(own, np.cumsum(sizes)[:-1])), observed)

        return jnp.append(*value_and_gradient(of_outputs, outputs))

    return bounded_map(one, rows, 2 * tail.footprint)


@compiled
def _times_fisher(tail: Likelihood, prior: Prior, points: Any, part: int, changes: Array) -> Array:
    def at(point: Any) -> Array:
        z, outputs, observed = point

        def parameters(output: Array) -> Parameters:
            return with_outputs(prior(z), [*outputs[:part], output, *outputs[part + 1 :]])

        def predict(output: Array) -> Array:
            return tail.of_data.predict(parameters(output))

        def loss(output: Array) -> Array:
            if not tail.of_data.is_whitened:
                return -tail(parameters(output), observed)
            # Against its own prediction, so that no misfit adds curvature.
            misfit = jnp.sum((predict(output) - predict(outputs[part])) ** 2)
            return 0.5 * misfit - tail.log_factor(parameters(output))

        def pull(output: Array) -> Array:
            return value_and_gradient(loss, output)[1]

        def along(change: Array) -> Array:
            step = jnp.zeros(1)
            return value_and_jacobian(lambda by: pull(outputs[part] + by * change), step)[1][:, 0]

        products = bounded_map(along, changes, tail.footprint)
        if tail.is_whitened:
            return products
        # Where ln L is straight in an output, an error there counts by what it adds to ln L.
        is_straight = along(jnp.sqrt(jnp.arange(2.0, len(outputs[part]) + 2))) == 0
        return products + jnp.where(is_straight, pull(outputs[part]) ** 2, 0) * changes

    products = jax.lax.map(at, points)
    return jnp.mean(products, 0, where=jnp.isfinite(products))
