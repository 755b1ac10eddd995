"""What a result says of an emulator."""

import dataclasses
import math
from collections.abc import Mapping

from moped_jax.emulation.codes.confirming import UNCONFIRMED


@dataclasses.dataclass(frozen=True)
class EmulationReport:
    """How one slow model was emulated."""

    calls: int
    """The calls that were made for it in this run."""
    reused: int
    """Those that it did not have to make: from the cache, and from other models."""
    failed: int
    """How many of all these raised an exception or were not finite."""
    checks: int
    """The fresh calls, at draws from the posterior, against which the emulator was set."""
    miss: float
    """Its typical distance from those, in units of the noise. With none, it is infinite. A miss in
    ln L itself is added in quadrature."""
    correction: float
    """What they added to ln Z. In a batch there is none."""
    error: float
    """What the emulator adds to the error of ln Z, or for a batch to that of a typical row."""
    scanned: int
    """At how many points, spread over the whole prior, the search for modes began."""
    unsearched: float
    """Zero if that search ended. Otherwise, the distance from the best fit, in units of the noise,
    within which the emulator could not rule out other modes. It is infinite if the calls could
    give no sign of them: for a code that gives L and not ln L, or a ln L that is mostly flat."""
    exception: str
    """One of the exceptions that the code raised, if any."""
    repeated: int = 0
    """How many of the ``calls`` repeated a stored one, to confirm it."""
    unconfirmed: bool = False
    """Whether earlier calls were taken on trust, as ``confirm=False`` asks."""
    log_likelihood_miss: float | None = None
    """The typical miss in the terms of ln L that the codes give, if they give any."""
    has_predictions: bool = True
    """Whether they give anything but ln L."""
    derived_miss: float | None = None
    """The largest typical miss of a derived parameter that they give, as a share of its width."""

    def __str__(self) -> str:
        calls = f"{self.calls:,} calls"
        calls += f" ({self.repeated} to confirm stored ones)" if self.repeated else ""
        calls += f" and {self.reused:,} reused" if self.reused else ""
        calls += f", of which {self.failed:,} failed" if self.failed else ""
        calls += f" ({self.exception})" if self.exception else ""
        test = f"tested on {self.checks}, and missed by {self._misses}"
        sentences = [f"{calls}.", f"It was {test if self.checks else 'not tested'}.", self._search]
        if self.derived_miss is not None:
            sentences += [f"Derived parameters missed by {self.derived_miss:.1g} of their width."]
        return " ".join(sentences + [UNCONFIRMED] * self.unconfirmed)

    @property
    def _misses(self) -> str:
        in_log = self.log_likelihood_miss
        if in_log is None or (self.has_predictions and not in_log):
            return f"{self.miss:.2g} {'in ln L' if math.isinf(self.unsearched) else 'sigma'}"
        in_sigma = f"{math.sqrt(max(self.miss**2 - in_log**2, 0)):.2g} sigma and by "
        return in_sigma * self.has_predictions + f"{in_log:.2g} in ln L"

    @property
    def _search(self) -> str:
        if math.isinf(self.unsearched):
            return "This likelihood alone cannot rule out other good fits."
        search = f"A search for other good fits, from {self.scanned} points across the prior, "
        if self.unsearched:
            end = "ran out of calls" if self.checks else "was stopped"
            return f"{search}{end} {self.unsearched:.2g} sigma from the best fit."
        limit = " With ln L alone, it cannot see a peak whose slopes none of its calls fell on."
        return f"{search}was completed." + limit * (not self.has_predictions)


def emulation_notes(reports: Mapping[str, EmulationReport]) -> list[str]:
    return [f"Emulator of {name}: {report}" for name, report in reports.items()]
