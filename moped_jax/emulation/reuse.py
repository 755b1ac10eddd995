"""Emulators that a comparison hands on to the same one under other priors."""

import dataclasses

import numpy as np

from moped_jax.base.inputs import warn
from moped_jax.emulation.codes.confirming import AROUND, UNCONFIRMED, most_unlike
from moped_jax.emulation.one_model import Emulated
from moped_jax.emulation.target import Draws, SlowTarget
from moped_jax.models.emulated import ungated


def unchanged(emulated: Emulated) -> Emulated:
    """As a later run reports it."""
    if (report := emulated.report) is None:
        return emulated
    report = dataclasses.replace(report, calls=0, repeated=0, reused=report.calls + report.reused)
    return dataclasses.replace(emulated, report=report)


def confirmed(
    emulated: Emulated, target: SlowTarget, positions: np.ndarray
) -> tuple[Emulated, float]:
    """By real calls at some of these draws; with the error in ln Z that those leave open."""
    pipeline, report, error = target.pipeline, emulated.report, 0.0
    before = pipeline.counts()
    if is_wanted := all(ledger.code.confirm for ledger in pipeline.ledgers):
        # The most unlike of 32 draws reach to about two sigma.
        positions = positions[:: max(len(positions) // 32, 1)]
        draws = Draws.at(positions[most_unlike(positions, AROUND)])
        real = target.real(draws, pipeline.confirmed(target.inputs(draws.positions)))
        with np.errstate(invalid="ignore"):
            misses = real - target.emulated(ungated(emulated.function)[0], draws)
            bias = misses.mean() - (report.correction if report else 0)
            error = float(np.hypot(bias, misses.std() / np.sqrt(max(len(misses) - 1, 1))))
    elif report is None:
        warn([UNCONFIRMED])
    calls, repeated = (pipeline.counts() - before).tolist()
    report = report and dataclasses.replace(
        report, calls=calls, repeated=repeated, unconfirmed=not is_wanted
    )
    return dataclasses.replace(emulated, report=report), error
