"""The engine's only door to the model: a few small programs, each of a tile of points."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import Prepared, compile_ahead
from moped_jax.backend.floats import float_type
from moped_jax.backend.programs.sines import with_quick_sines
from moped_jax.base.chunks import bounded_map
from moped_jax.base.derivatives import second_order, value_and_jacobian
from moped_jax.base.inputs import Parameters
from moped_jax.base.progress import Clock
from moped_jax.base.small_matrices import small_gram
from moped_jax.engine.arrays import computed_once, joined
from moped_jax.engine.sliding import along_the_edge
from moped_jax.engine.stages import BRIDGE, CLIMBS, SAMPLES
from moped_jax.engine.target import TAIL_SHARE, Target
from moped_jax.models.likelihood import zero_where_invalid
from moped_jax.priors.joint import Prior
from moped_jax.priors.maps.base import quantile_reach

_State = TypeVar("_State")
_LEVELS_OFF = 0.03
"""A parameter has an edge if it moves from 3 to 5 sigma by under this share of its move before."""
_BRIEF = 8, 32
"""About how many scans and steps of climbing a short search has."""


class Evaluator:
    """For use under ``jit``, where each program is traced in the place that calls it."""

    xp: Any = jnp
    was_cut_short = False
    expansions = 0
    """How many the host has asked for."""

    def __init__(self, target: Target):
        self.target, self.dimension, self._given = _unguessed(target), target.dimension, target
        if self.xp is jnp:  # now, as a loop's body cannot leave arrays behind
            _ = self._described

    @functools.cached_property
    def _described(self) -> tuple[Any, Any, Any]:
        edges, guess = self.once(_description, self.target.prior, _guess(self._given))
        return edges.any(0), edges.all(0), guess

    has_edge = property(lambda self: self._described[0])
    is_bounded = property(lambda self: self._described[1])
    guess = property(lambda self: self._described[2])

    def once(self, program: Callable[..., Any], *arguments: Any) -> Any:
        return program(*arguments)

    def tiled(self, program: Callable[..., Any], fixed: tuple, rows: Any, tile: int = 0) -> Any:
        """``program(*fixed, rows)``, which treats each row on its own."""
        return self.begun(program, fixed, rows, tile)()

    def begun(
        self, program: Callable[..., Any], fixed: tuple, rows: Any, tile: int = 0
    ) -> Callable[[], Any]:
        """The same, to be called for. The host can do other work while the device does this."""
        return lambda: program(*fixed, rows)

    def loop(
        self,
        going: Callable[[_State], Any],
        step: Callable[[_State], _State],
        state: _State,
        may_stop: bool = True,
    ) -> _State:
        """A ``while`` loop whose steps evaluate the model."""
        return jax.lax.while_loop(going, step, state)

    def log_likelihood(self, positions: Any) -> Any:
        return self.coming_log_likelihood(positions)()

    def coming_log_likelihood(self, positions: Any) -> Callable[[], Any]:
        return self.begun(_log_likelihoods, (self.target,), positions)

    def expansion(self, positions: Any) -> tuple[Any, Any, Any]:
        """ln L, its gradient, and a curvature that is positive once the prior's is added."""
        self.expansions += self.xp is np
        both = self.tiled(_expansions, (self.target,), positions, CLIMBS)
        return both[:, 0, 0], both[:, 0, 1:], both[:, 1:, 1:]

    def slid(self, *moves: Any) -> tuple[Any, Any]:
        return self.tiled(along_the_edge, (self.target.prior,), moves, CLIMBS)

    def parameters(self, positions: Any) -> Any:
        """At each position, as one vector."""
        return self.tiled(parameters_at, (self.target.prior,), positions)

    def positions(self, parameters: Any) -> Any:
        """Undo ``parameters``. Those outside the prior end up somewhere inside it."""
        return self.tiled(positions_of, (self.target.prior,), parameters)

    def is_beyond_help(self, draws: Any) -> Any:
        """Whether rounding, or the reach of the prior's map, spoils a posterior in any stage."""
        return self.once(_is_beyond_help, self.target, draws)


class HostEvaluator(Evaluator):
    """NumPy arrays of any length go in, and float64 comes out. Its loops heed a clock."""

    xp = np
    _calls = 0, 0

    def __init__(self, target: Target, clock: Clock | None = None, tile: int = SAMPLES // 4):
        self.clock, self._tile = clock or Clock(), min(tile, SAMPLES // 4)
        self._programs: dict[Any, Callable[..., Any]] = {}
        super().__init__(target)

    def once(self, program: Callable[..., Any], *arguments: Any) -> Any:
        return jax.tree.map(
            _fetched, Prepared(program, *jax.tree.map(in_working_precision, arguments))()
        )

    def begun(
        self, program: Callable[..., Any], fixed: tuple, rows: Any, tile: int = 0
    ) -> Callable[[], Any]:
        if (name := (program, *fixed[1:])) not in self._programs:
            calls = self._calls[tile == CLIMBS]
            self._programs[name] = functools.partial(Prepared(_quick(program), *fixed), calls=calls)
        count, tile, parts = len(jax.tree.leaves(rows)[0]), tile or self._tile, []
        rows = jax.tree.map(in_working_precision, rows)
        if count == tile:
            return functools.partial(jax.tree.map, _fetched, self._programs[name](rows))
        for start in range(0, count, tile):
            own: Any = slice(start, start + tile)
            own = own if own.stop <= count else np.minimum(np.r_[own], count - 1)
            parts.append(self._programs[name](jax.tree.map(lambda x, own=own: x[own], rows)))
        return lambda: jax.tree.map(lambda x: x[:count], joined(*jax.tree.map(_fetched, parts)))

    def loop(
        self,
        going: Callable[[_State], Any],
        step: Callable[[_State], _State],
        state: _State,
        may_stop: bool = True,
    ) -> _State:
        """Once the clock is late, one that ``may_stop`` takes no step after its first."""
        is_first = True
        while going(state):
            if may_stop and not is_first and self.clock.is_late:
                self.was_cut_short = True
                break
            state, is_first = step(state), False
        return state


class BriefEvaluator(HostEvaluator):
    """For a short search, for which a cheap model is not worth compiling."""

    _calls = _BRIEF


_quick = functools.cache(with_quick_sines)


def compile_for_search(target: Target, tile: int, is_brief: bool = False) -> bool:
    """Begin to compile what every search needs, while the host goes on to other work, such as the
    search of a model that is ready. Says whether there was any to compile."""
    positions = np.zeros((min(tile, SAMPLES // 4), target.dimension), float_type())
    fixed, (scans, steps) = (_unguessed(target),), _BRIEF if is_brief else (0, 0)
    # The slopes come first, as they take the longest.
    is_new = target.dimension <= BRIDGE.parameters[0] and compile_ahead(
        _quick(_expansions), fixed, positions[:CLIMBS], calls=steps
    )
    if is_new := compile_ahead(_quick(_log_likelihoods), fixed, positions, calls=scans) or is_new:
        compile_ahead(_description, (target.prior, _guess(target)))
    return is_new


def in_working_precision(x: Any) -> Any:
    is_float = isinstance(x, np.ndarray | np.generic) and x.dtype.kind == "f"
    return np.asarray(x, float_type()) if is_float else x


def _fetched(x: Array) -> np.ndarray:
    return np.asarray(x, float if x.dtype.kind == "f" else None)


def _unguessed(target: Target) -> Target:
    """So that it has the same programs with a guess and without."""
    return target if target.guess is None else dataclasses.replace(target, guess=None)


def _guess(target: Target) -> Parameters:
    """NaN stands for none, so that a prior has one program with a guess and without."""
    template = target.prior.template
    return target.guess or jax.tree.map(lambda x: np.full(x.shape, np.nan, x.dtype), template)


def _description(prior: Prior, guess: Parameters) -> tuple[Array, Array]:
    """Which coordinates have a bound on either side, and the position of the guess or NaN."""
    axes = jnp.eye(prior.dimension)
    places = np.array([[1.0, 3, 5], [-1, -3, -5]])[..., None, None] * axes
    values = parameters_at(prior, places.reshape(-1, prior.dimension))
    moves = jnp.abs(jnp.diff(values.reshape(*places.shape[:3], -1), axis=1))
    edges = jnp.all(moves[:, 1] <= _LEVELS_OFF * moves[:, 0], -1)
    is_given = ~jnp.isnan(prior.flatten(guess)).any()
    return edges, jnp.where(is_given, prior.position(guess, quantile_reach()), jnp.nan)


def _log_likelihoods(target: Target, positions: Array) -> Array:
    return target.map(target.log_likelihood, positions)


def _expansions(target: Target, positions: Array) -> Array:
    def as_one_array(z: Array) -> Array:  # which is quicker to fetch than three
        value, gradient, curvature = expansion(target, z)
        return jnp.block([[value, gradient], [gradient[:, None], curvature]])

    return target.map(as_one_array, positions, target.dimension + 1)


def expansion(target: Target, z: Array) -> tuple[Array, Array, Array]:
    likelihood, prior = target.likelihood, target.prior
    if is_least_squares(target):
        prediction, slopes = value_and_jacobian(lambda z: likelihood.predict(prior(z)), z, True)
        residual, columns = computed_once((target.observed - prediction, slopes.T))
        value, slope = likelihood.slope(jnp.sum(residual**2))
        gradient = -2 * slope * jnp.sum(columns * residual, 1)
        curvature = -2 * slope * small_gram(columns)
        if prior.is_weighted:  # by a constraint, whose region has about unit width here
            weight, pull = value_and_jacobian(prior.log_weight, z, True)
            value, gradient = value + weight, gradient + pull
    else:
        value, gradient, hessian = second_order(target.raw_log_likelihood, z, standard=True)
        levels, axes = jnp.linalg.eigh(jnp.nan_to_num(-hessian, posinf=0, neginf=0))
        # Upward curvature of the likelihood is real up to the prior's own; beyond, it is a saddle.
        curvature = (axes * jnp.where(levels > -0.9, levels, -levels)) @ axes.T
    gradient, curvature = computed_once((gradient, curvature))
    is_smooth = jnp.isfinite(gradient.sum() + curvature.sum())
    return (
        zero_where_invalid(value),
        jnp.where(is_smooth, gradient, 0),
        jnp.where(is_smooth, curvature, 0),
    )


def is_least_squares(target: Target) -> bool:
    """Whether the curvature comes from the slopes of a mean, and not from second derivatives."""
    return target.likelihood.is_whitened and not target.prior.has_weighted_maps


def parameters_at(prior: Prior, positions: Array) -> Array:
    return bounded_map(lambda z: prior.flatten(prior(z)), positions, prior.footprint)


def positions_of(prior: Prior, parameters: Array) -> Array:
    return bounded_map(lambda x: prior.position(prior.unflatten(x)), parameters, prior.footprint)


def _is_beyond_help(target: Target, draws: Array) -> Array:
    beyond = target.prior.is_beyond_reach(draws).mean() > TAIL_SHARE
    return target.is_unresolved(draws) | (beyond & (not target.prior.is_gaussian))
