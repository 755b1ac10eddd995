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
    """Its typical distance from those, in units of the noise. With none, it is infinite."""
    correction: float
    """What they added to ln Z. In a batch there is none."""
    error: float
    """What the emulator adds to the error of ln Z, or for a batch to that of a typical row."""
    scanned: int
    """At how many points, spread over the whole prior, the search for modes began."""
    unsearched: float
    """Zero if that search ended. Otherwise, the distance from the best fit, in units of the noise,
    within which the emulator could not rule out other modes. It is infinite for a code that gives
    only a likelihood, whose ``miss`` is then in ln L."""
    exception: str
    """One of the exceptions that the code raised, if any."""
    repeated: int = 0
    """How many of the ``calls`` repeated a stored one, to confirm it."""
    unconfirmed: bool = False
    """Whether earlier calls were taken on trust, as ``confirm=False`` asks."""

    def __str__(self) -> str:
        calls = f"{self.calls:,} calls"
        calls += f" ({self.repeated} to confirm stored ones)" if self.repeated else ""
        calls += f" and {self.reused:,} reused" if self.reused else ""
        calls += f", of which {self.failed:,} failed" if self.failed else ""
        calls += f" ({self.exception})" if self.exception else ""
        unit = "sigma"
        search = f"A search for other good fits, from {self.scanned} points across the prior, "
        if math.isinf(self.unsearched):
            unit, search = "in ln L", "A likelihood alone cannot rule out other good fits."
        elif self.unsearched:
            end = "ran out of calls" if self.checks else "was stopped"
            search += f"{end} {self.unsearched:.2g} sigma from the best fit."
        else:
            search += "was completed."
        test = f"tested on {self.checks}, and missed by {self.miss:.2g} {unit}"
        test = test if self.checks else "not tested"
        return f"{calls}. It was {test}. {search}" + f" {UNCONFIRMED}" * self.unconfirmed


def emulation_notes(reports: Mapping[str, EmulationReport]) -> list[str]:
    return [f"Emulator of {name}: {report}" for name, report in reports.items()]
