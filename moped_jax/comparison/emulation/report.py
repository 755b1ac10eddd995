"""What a result says of an emulator."""

import dataclasses
from collections.abc import Mapping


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
    """Its typical distance from those, in units of the noise."""
    correction: float
    """What they added to ln Z. In a batch there is none."""
    error: float
    """What the emulator adds to the error of ln Z, or for a batch to that of a typical row."""
    scanned: int
    """At how many points, spread over the whole prior, the search for modes began."""
    unsearched: float
    """Zero if that search ended. Otherwise, the distance from the best fit, in units of the noise,
    within which the emulator could not rule out other modes."""
    exception: str
    """One of the exceptions that the code raised, if any."""

    def __str__(self) -> str:
        reused = f" and {self.reused:,} reused" if self.reused else ""
        failed = f", of which {self.failed:,} failed" if self.failed else ""
        failed += f" ({self.exception})" if self.exception else ""
        search = (
            f"ran out of calls {self.unsearched:.2g} sigma from the best fit"
            if self.unsearched
            else "was completed"
        )
        return (
            f"{self.calls:,} calls{reused}{failed}. It was tested on {self.checks}, and missed "
            f"by {self.miss:.2g} sigma. A search for other good fits, from {self.scanned} points "
            f"across the prior, {search}."
        )


def emulation_notes(reports: Mapping[str, EmulationReport]) -> list[str]:
    return [f"Emulator of {name}: {report}" for name, report in reports.items()]
