"""One stage of Markov chains for one row: warm up, build a ladder, draw, and judge."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from moped_jax.engine.attempt import Attempt, Figures, Progress
from moped_jax.engine.chains.bridge import Bridged, bridged, next_power
from moped_jax.engine.chains.sampler import CHAINS, Sampler
from moped_jax.engine.chains.warm_up import Warm, disagreement, first_positions, warm_up
from moped_jax.engine.dice import Dice
from moped_jax.engine.evaluator import HostEvaluator
from moped_jax.engine.sampling import Samples
from moped_jax.engine.stages import BRIDGE, CHAIN_STAGES, SAMPLES, ChainStage
from moped_jax.priors.normal import normal_log_density
from moped_jax.status import Status

_MIXED, _SPLIT = 1.05, 8.0
"""The largest R-hat of draws that count, and one at which longer chains would not meet either."""
_OVERLAPS = 0.05, 0.3
"""Below the first, two rungs cannot give their own error. Below the second, one more pays."""
_DIVERGENT = 2e-3
"""The share of the posterior's draws that may diverge."""


@dataclasses.dataclass
class _Rung:
    power: float
    step: float
    u: np.ndarray
    excess: np.ndarray


class _Ladder:
    """Rungs from the posterior down, and below them direct draws from the frame's normal."""

    def __init__(self, sampler: Sampler, warm: Warm):
        self.sampler, self.frame, self._warm = sampler, warm.frame, warm
        self.rungs: list[_Rung] = []
        self.direct = np.zeros((CHAINS, 0))
        self.positions, self.divergent = np.zeros((CHAINS, 0, sampler.model.dimension)), 0.0

    def add_rung(self, power: float, count: int) -> None:
        above = self.rungs[-1] if self.rungs else None
        u = above.u if above else self.frame.inverse(self._warm.z[:, -1])
        step = above.step if above else self._warm.step
        draws, step = self.sampler.run(self.frame, power, u, step, BRIDGE.settling, tunes=True)
        self.rungs.append(_Rung(power, step, draws.u[:, -1], np.zeros((CHAINS, 0))))
        self.extend(self.rungs[-1], count)

    def extend(self, rung: _Rung, count: int) -> None:
        """To so many draws of each chain."""
        while (lacking := min(count - rung.excess.shape[1], BRIDGE.draws)) > 0:
            draws, _ = self.sampler.run(self.frame, rung.power, rung.u, rung.step, lacking)
            rung.u, rung.excess = draws.u[:, -1], np.hstack([rung.excess, draws.excess(rung.power)])
            if rung.power == 1:
                self.positions = np.hstack([self.positions, self.frame(draws.u)[0]])
                self.divergent += draws.is_divergent.sum()
            if self.sampler.must_stop:
                break

    def extend_direct(self, count: int) -> None:
        model = self.sampler.model
        while self.direct.shape[1] < count and not (self.direct.size and model.clock.is_late):
            u = self.sampler.rng.normal(size=(SAMPLES // 4, model.dimension))
            z, log_volume = self.frame(u)
            excess = model.log_likelihood(z) + normal_log_density(z) + log_volume
            excess -= normal_log_density(u)
            self.direct = np.hstack([self.direct, excess.reshape(CHAINS, -1)])

    def figures(self) -> Bridged:
        powers = np.array([*(rung.power for rung in self.rungs), 0])
        return bridged(powers, [*(rung.excess for rung in self.rungs), self.direct])

    @property
    def is_mixed(self) -> bool:
        return disagreement(self.positions, self.rungs[0].excess) < _MIXED

    @property
    def diverges(self) -> bool:
        return self.divergent > _DIVERGENT * self.rungs[0].excess.size


def _climbed_down(sampler: Sampler, warm: Warm, aim: float) -> tuple[_Ladder, Bridged]:
    """Rungs are added until the lowest overlaps the normal, and then draws until the aim is met."""
    ladder = _Ladder(sampler, warm)
    ladder.add_rung(1.0, BRIDGE.draws if warm.has_agreed else BRIDGE.draws // 8)
    ladder.extend_direct(BRIDGE.direct * ladder.rungs[0].excess.shape[1])
    while True:
        found, lowest = ladder.figures(), ladder.rungs[-1]
        count, is_met = lowest.excess.shape[1], found.error <= aim and ladder.is_mixed
        if not warm.has_agreed or ladder.diverges or sampler.must_stop:
            return ladder, found
        if found.overlaps[-1] < _OVERLAPS[1] and len(ladder.rungs) < BRIDGE.rungs:
            ladder.add_rung(next_power(lowest.power, lowest.excess), BRIDGE.draws // 4)
            continue
        if is_met or count >= BRIDGE.most_draws:
            return ladder, found
        count = int(count * np.clip(1.1 * (found.error / aim) ** 2, 1.5, 3))
        for rung in ladder.rungs:
            ladder.extend(rung, count)
        ladder.extend_direct(BRIDGE.direct * count)


class ChainStep(NamedTuple):
    """Like the ``Step`` of a search, but it runs on the host alone."""

    number: int
    stage: ChainStage
    aim: float
    tolerance: float
    given: np.ndarray | None
    """Positions that the user holds to be draws from the posterior."""

    def __call__(self, model: HostEvaluator, old: Progress, dice: Dice) -> tuple[Progress, Any]:
        """A later stage takes up the chains of the one before, so they stay separate witnesses."""
        if old.is_exhausted:
            return old, True
        rng = np.random.default_rng(dice.child(2**16 + self.number).bits(2))
        sampler, known = Sampler(model, self.stage, rng), old.best.samples.positions
        starts, invalid = old.leads, old.best.invalid_share
        if not self.number:
            (starts, invalid), known = first_positions(model, self.given, rng), self.given
            if (model.log_likelihood(starts) == -np.inf).all():
                figures = old.best.figures._replace(log_evidence=np.float64(-np.inf))
                best = old.best._replace(figures=figures, invalid_share=np.float64(invalid))
                return old._replace(best=best), False
        warm = warm_up(sampler, starts, known)
        ladder, found = _climbed_down(sampler, warm, self.aim)
        if model.was_cut_short and self.number:
            return old, False
        flags = {
            Status.CHAINS_DISAGREE: not (warm.has_agreed and ladder.is_mixed),
            Status.POOR_OVERLAP: warm.has_agreed and not found.overlaps.min() >= _OVERLAPS[0],
            Status.DIVERGENT: ladder.diverges,
        }
        status = sum(flag.value for flag, holds in flags.items() if holds)
        status = Status.OUT_OF_TIME.value if model.was_cut_short else status
        # Where rungs lie apart, every chain puts ln Z at the same place in the gap between them.
        gap = 0 if found.overlaps.min() >= _OVERLAPS[0] else ladder.rungs[0].excess.std()
        figures = Figures(
            np.float64(found.log_evidence), np.hypot(found.error, gap), np.int32(status)
        )
        z = ladder.positions.reshape(-1, model.dimension)
        kept = min(len(old.best.samples.log_weights), CHAINS * BRIDGE.draws)
        samples = Samples(z[np.arange(kept) * len(z) // kept], np.zeros(kept))
        best = Attempt(figures, samples, np.float64(invalid), np.False_)
        goes_on = flags[Status.CHAINS_DISAGREE]
        if self.number < len(CHAIN_STAGES) - 1:  # and after the last, only a search could help
            goes_on = bool(status or not found.error <= self.tolerance / 2)
        goes_on = goes_on and not model.is_beyond_help(z[np.arange(64) * len(z) // 64])
        is_split = np.bool_(disagreement(ladder.positions, ladder.rungs[0].excess) > _SPLIT)
        return Progress(best, ladder.positions[:, -1], old.may_relabel, is_split), goes_on
