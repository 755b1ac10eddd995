"""How much of an evidence may be missing, judged from the modes that a search has met.

A mode that was sighted only once or twice could as well have been missed, so it stands for others
like it that were (Good 1953). A mode that was found is still lost if no draws fall on it. The
arrays have one entry for each mode along their last axis.
"""

import math
from typing import Any, NamedTuple

from moped_jax.engine.arrays import namespace
from moped_jax.engine.climbing import Peaks

_RISK = 2.0**-11
"""The chance, that we accept, of every start having avoided the twin of a mode."""
_LIGHT = 2e-3
"""A tenth of the usual tolerance: no one mode below this share matters on its own."""
_MOST_MISSING = 0.05
"""However loose the tolerance, a run may not lack more of its evidence than this."""


class MissingMass(NamedTuple):
    """Shares of the evidence."""

    unseen: Any
    """What modes that no search has met are expected to hold."""
    undrawn: Any
    """What the modes that were met, but that the samples probably miss, hold."""
    risk: Any
    """The chance that a twin of one mode was missed, times its share, for the worst mode."""

    @property
    def error(self) -> Any:
        """What this adds to the error of ln Z."""
        return namespace(self.unseen).log1p(self.unseen + self.undrawn)

    def is_within(self, tolerance: float) -> Any:
        small = self.unseen + self.undrawn <= min(tolerance / 4, _MOST_MISSING)
        return small & (self.risk <= _RISK)


def missing_mass(
    peaks: Peaks,
    sightings: Any,
    log_evidence: Any,
    log_blind: Any,
    log_drawn: Any = None,
    copies: Any = 1,
) -> MissingMass:
    """Judge an evidence by the modes that it should hold.

    Args:
        sightings: How many independent starts led to each mode.
        log_blind: ln of the density of the draws at each peak, counting only those that would have
            been made without knowing of it. They would stumble on its twin as often.
        log_drawn: The same for all the draws. Without it, every mode that was met counts as drawn.
        copies: How many modes each one stands for.
    """
    xp = namespace(peaks.root)
    share = shares(peaks, log_evidence)
    sightings = sightings + expected_draws(peaks, log_evidence, log_blind)
    drawn = xp.inf if log_drawn is None else expected_draws(peaks, log_evidence, log_drawn)
    return MissingMass(
        (copies * share * xp.exp(xp.minimum(1 - sightings, 0))).sum(-1),
        (copies * share * xp.exp(-drawn)).sum(-1),
        (share * 2.0**-sightings).max(-1),
    )


def shares(peaks: Peaks, log_evidence: Any) -> Any:
    """Each mode's share, up to one: along a bent ridge, Laplace's estimate can be far too high."""
    xp = namespace(peaks.root)  # where an empty slot gives NaN, fmax drops it
    return xp.exp(xp.minimum(xp.fmax(peaks.log_mass - log_evidence, -xp.inf), 0))


def expected_draws(peaks: Peaks, log_evidence: Any, log_density: Any) -> Any:
    """How many draws fall on each mode, from the density of the draws at its peak.

    Modes lighter than ``_LIGHT`` count in groups of that share. Draws that miss one hit another,
    and their scatter shows in the error.
    """
    xp = namespace(peaks.root)
    log_mass = xp.clip(peaks.log_mass, log_evidence + math.log(_LIGHT), log_evidence)
    log_volume = log_mass - peaks.log_density
    return xp.exp(xp.minimum(xp.fmax(log_density + log_volume, -xp.inf), 20))
