"""Take a row through the table of stages, in a loop on the host or in one that is traced."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.batching import called_in_pieces
from moped_jax.backend.compiling import compiled
from moped_jax.backend.devices import on_cpu
from moped_jax.base.memory import room_for
from moped_jax.engine.arrays import on_host, take, when
from moped_jax.engine.attempt import Attempt, Progress, advanced
from moped_jax.engine.chains.stage import ChainStep
from moped_jax.engine.comb import Comb
from moped_jax.engine.dice import Dice
from moped_jax.engine.evaluator import Evaluator, HostEvaluator, is_least_squares
from moped_jax.engine.line import along_the_line
from moped_jax.engine.linear import LinearPart
from moped_jax.engine.linearity import find_linear_part
from moped_jax.engine.stages import (
    BRIDGE,
    CHAIN_STAGES,
    CHAINS,
    FIRST,
    SAMPLES,
    SAMPLING,
    Stage,
    stages_for,
)
from moped_jax.engine.target import Target, default_tolerance
from moped_jax.engine.task import Task


class Step(NamedTuple):
    """One stage for one model, with all that it needs but the row."""

    number: Any
    stage: Stage
    room: Stage
    samples: int
    tolerance: float
    first_error: float
    """That at which the first stage will do."""
    longest: int
    """The most rounds of any stage's search."""
    linear: LinearPart
    comb: Comb | None

    def __call__(self, model: Evaluator, old: Progress, dice: Dice) -> tuple[Progress, Any]:
        """The row's progress, and whether it should go on to the next stage."""
        task = Task(
            model, self.stage, self.room, self.samples, self.tolerance, self.linear, self.comb
        )
        progress = advanced(task, old, self.longest, dice.child(self.number))
        (log_evidence, error, status), samples, _, is_thorough = progress.best
        wanted = model.xp.where(is_thorough, self.tolerance / 2, self.first_error)
        # Where one stage met no likelihood at all, the others would not either.
        is_hopeless = (log_evidence == -np.inf) | progress.is_exhausted

        def may_be_helped(_: Any) -> Any:
            return ~model.is_beyond_help(samples.positions[dice.by_weight(samples.log_weights, 64)])

        return progress, when(
            ~((status == 0) & (error <= wanted) | is_hopeless), may_be_helped, np.False_
        )


class Itinerary:
    """The stages of one model, and the shortcuts that its form allows them."""

    def __init__(
        self,
        target: Target,
        samples: int,
        tolerance: float | None,
        comb: Comb | None = None,
        given: np.ndarray | None = None,
    ):
        """``given`` are positions that the user holds to be draws from the posterior."""
        self.target, self.samples, self.comb, self.given = target, samples, comb, given
        self.tolerance = tolerance or default_tolerance(target.dimension)
        self._aim = self.tolerance / 2 if tolerance else min(self.tolerance / 2, BRIDGE.aim)
        self._is_wary = (
            target.dimension <= SAMPLING.few_parameters and not tolerance and samples >= SAMPLES
        )
        fewest = BRIDGE.parameters[0] if comb is None else BRIDGE.searched
        self.is_large = target.dimension > fewest and samples >= SAMPLES
        """Whether it starts with Markov chains. They run on the host, one row at a time."""

    def steps(self, is_traced: bool = False) -> Iterator[tuple[str, Any]]:
        """Each is a ``Step``, or for a model that ``is_large`` it may be a ``ChainStep``."""
        if is_traced or not self.is_large:
            yield from self._searches(is_traced)
            return
        for number, (name, stage) in enumerate(CHAIN_STAGES.items()):
            yield name, ChainStep(number, stage, self._aim, self.tolerance, self.given)
        dimension = self.target.dimension
        is_cheap = (
            is_least_squares(self.target) or self.target.footprint * dimension**2 <= CHAINS.cost
        )
        if is_cheap and dimension <= BRIDGE.searched:
            yield next(own for own in self._searches(False) if own[1].stage.is_thorough)

    def is_bridged(self, attempt: Attempt) -> Any:
        """Whether the host had it from Markov chains. Any search after those is a thorough one."""
        return self.is_large & ~attempt.is_thorough

    def _searches(self, is_traced: bool) -> Iterator[tuple[str, Step]]:
        """The first stage is too short to gain by integrating the linear parameters. The last does
        without too, as a joint fit can be the better among amplitudes that press on their bounds.
        A search among many cycles is thorough from the start."""
        table = stages_for(self.target, is_traced, self.comb.cycles if self.comb else 0)
        joint = LinearPart(self.target.dimension)
        if self.samples < SAMPLES and self.comb is None:  # which asks for a quick, rough figure
            table = dict([next(iter(table.items()))])
        longest = max(stage.most_rounds for stage in table.values())
        errors = self.tolerance, self.tolerance / (3 if self._is_wary else 2)
        for number, (name, stage) in enumerate(table.items()):
            if stage.is_thorough or self.comb is None:
                linear = self.linear if 0 < number < len(table) - 1 and not is_traced else joint
                yield (
                    name,
                    Step(number, stage, stage, self.samples, *errors, longest, linear, self.comb),
                )

    @functools.cached_property
    def linear(self) -> LinearPart:
        with on_host():
            return find_linear_part(HostEvaluator(self.target, tile=self.samples // 4))


def refuse_if_too_large(dimension: int, subject: str = "The model") -> None:
    if dimension > BRIDGE.parameters[1]:
        raise ValueError(
            f"{subject} has {dimension:,} parameters, and at most {BRIDGE.parameters[1]:,} can be "
            "integrated without a closed form. Integrate Gaussian effects out by putting them in "
            "the noise, as with LowRankNoise or `gaussian_model`, or sum over each group's effect "
            "in the likelihood. If the posterior is close to a Gaussian, try method=Laplace()."
        )


def row_footprint(samples: int, dimension: int, stage: Stage = FIRST) -> int:
    """About how many numbers one row holds in a stage: for its draws, or for its modes."""
    return max(24 * samples * dimension, stage.slots * max(512 * stage.is_thorough, dimension**2))


@on_host()
def walk_on_host(
    model: HostEvaluator, key: Array, itinerary: Itinerary, first_only: bool = False
) -> tuple[Attempt, bool]:
    """The best attempt, and whether it stopped short of a stage that it should have had."""
    progress, dice = Progress.none(model, itinerary.samples, itinerary.given), Dice.of(key, np)
    label = model.clock.stage
    for name, step in itinerary.steps():
        model.clock.stage = f"{label}: {name}"
        progress, goes_on = step(model, progress, dice)
        if not goes_on or first_only or model.clock.is_late:
            break
    model.clock.stage = label
    return progress.best, bool(goes_on and first_only)


def rows_at_once(samples: int, dimension: int, stage: Stage) -> int:
    """Rows that run together all wait for the slowest. On a CPU they also leave its cache, which
    makes each five times as slow."""
    return 1 if on_cpu() else room_for(row_footprint(samples, dimension, stage))


def walk_traced(target: Target, key: Array, samples: int, tolerance: float | None) -> Attempt:
    """One program serves all the stages. It cannot take the shortcuts that need values to find."""
    refuse_if_too_large(target.dimension)
    *_, last = stages_for(target, is_traced=True).values()
    room = rows_at_once(samples, target.dimension, last)
    return called_in_pieces(_walk_traced, room, target, key, samples, tolerance)


@compiled
def _walk_traced(target: Target, key: Array, samples: int, tolerance: float | None) -> Attempt:
    model, dice = Evaluator(target), Dice.of(key, jnp)
    steps = [step for _, step in Itinerary(target, samples, tolerance).steps(is_traced=True)]
    stages = [step.stage for step in steps]
    table, room = (
        jax.tree.map(join, *stages) for join in (lambda *x: np.array(x), lambda *x: max(x))
    )

    def advance(state: tuple) -> tuple:
        number, progress, _ = state
        step = steps[0]._replace(number=number, stage=take(table, number), room=room)
        return number + 1, *step(model, progress, dice)

    goes_on: Any = np.True_
    if target.dimension == 1 and samples >= SAMPLES:
        error = steps[0].first_error / 2
        progress, goes_on = along_the_line(model, samples, error, dice.child(len(steps)))
    else:
        progress = Progress.none(model, samples)
    start = jnp.zeros((), int), progress, goes_on
    return jax.lax.while_loop(lambda s: s[2] & (s[0] < len(steps)), advance, start)[1].best
