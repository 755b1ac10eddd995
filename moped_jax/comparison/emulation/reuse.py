"""Emulators and calls that a comparison hands on to the same one under other priors."""

import dataclasses

import numpy as np

from moped_jax.codes.code import Code
from moped_jax.codes.confirming import AROUND, UNCONFIRMED, Repeats, most_unlike
from moped_jax.comparison.doubts import warn
from moped_jax.comparison.emulation.landscape import Draws, EmulatedPosterior
from moped_jax.comparison.emulation.one_model import Emulated
from moped_jax.models.emulated import ungated

_CANDIDATES = 32
"""The most unlike of so many draws reach to about two sigma."""


def unchanged(emulated: Emulated) -> Emulated:
    """As a later run reports it."""
    if (report := emulated.report) is None:
        return emulated
    report = dataclasses.replace(report, calls=0, repeated=0, reused=report.calls + report.reused)
    return dataclasses.replace(emulated, report=report)


def confirmed(
    emulated: Emulated, landscape: EmulatedPosterior, positions: np.ndarray
) -> tuple[Emulated, float]:
    """By real calls at some of these draws; with the error in ln Z that those leave open."""
    ledgers, report, error = set(landscape.split.ledgers), emulated.report, 0.0
    made, repeated = sum(x.made for x in ledgers), sum(x.repeated for x in ledgers)
    if is_wanted := all(ledger.code.confirm for ledger in ledgers):
        positions = positions[:: max(len(positions) // _CANDIDATES, 1)]
        positions = positions[most_unlike(positions, AROUND)]
        draws = Draws(positions, np.zeros(len(positions), int), np.zeros(len(positions)))
        real = landscape.real(draws, landscape.split.confirmed(landscape.inputs(positions)))
        with np.errstate(invalid="ignore"):
            misses = real - landscape.emulated(ungated(emulated.function)[0], draws)
            bias = misses.mean() - (report.correction if report else 0)
            error = float(np.hypot(bias, misses.std() / np.sqrt(max(len(misses) - 1, 1))))
    elif report is None:
        warn([UNCONFIRMED])
    report = report and dataclasses.replace(
        report,
        calls=sum(x.made for x in ledgers) - made,
        repeated=sum(x.repeated for x in ledgers) - repeated,
        unconfirmed=not is_wanted,
    )
    return dataclasses.replace(emulated, report=report), error


class Witness:
    """The last values of a code that was not emulated, by which to tell that it has changed."""

    def __init__(self, code: Code):
        self._code, self._values = code, dict(code.latest)

    def confirm(self) -> None:
        repeats = Repeats(self._code, self._values, None)
        repeats.confirm(repeats.around(self._values))
        warn([UNCONFIRMED] if repeats.is_skipped else [])
