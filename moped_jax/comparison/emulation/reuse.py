"""Emulators and calls that a comparison hands on to the same one under other priors."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base.inputs import Parameters
from moped_jax.codes.code import Code
from moped_jax.codes.ledger import Ledger
from moped_jax.comparison.emulation.landscape import DRAWS, inputs_at
from moped_jax.comparison.emulation.one_model import Emulated
from moped_jax.models.traced import TracedModel

_MOST_OUTSIDE = 0.01
"""Draws from the same prior, if it has tails, lie beyond those of the search less often."""


class LastingLedger(Ledger):
    """It starts from the calls of an ``earlier`` run too, which need no cache."""

    def __init__(
        self, code: Code, run: str, on_call: Callable[[], object], earlier: "LastingLedger | None"
    ):
        super().__init__(code, run, on_call)
        if earlier is not None:
            self._known |= earlier.known
            self.inherited = len(self._known)


def unchanged(emulated: Emulated) -> Emulated:
    """As a later run reports it."""
    if (report := emulated.report) is None:
        return emulated
    report = dataclasses.replace(report, calls=0, reused=report.calls + report.reused)
    return dataclasses.replace(emulated, report=report)


def carried_over(emulated: Emulated, model: TracedModel, fixed: Parameters) -> Emulated | None:
    """For the model under a new prior. None if that reaches where no modes were searched for.

    No fresh calls correct it, so its own stated error must be small at the new posterior.
    """
    if emulated.status:
        return None

    def of_free(function: Snapshot) -> Snapshot:
        before, *data = function.template
        if before.keys() == model.prior.template.keys():
            return function
        known = {name: fixed[name] for name in before if name in fixed}
        return Snapshot(lambda p, *data: function(p | known, *data), model.prior.template, *data)

    inputs, (low, high) = of_free(emulated.inputs), emulated.searched
    positions = np.random.default_rng(0).normal(size=(DRAWS, model.prior.dimension))
    drawn = np.hstack(inputs_at(inputs, model.prior, jnp.asarray(positions)))
    if np.mean((drawn < low) | (drawn > high), 0).max(initial=0) > _MOST_OUTSIDE:
        return None
    report = unchanged(emulated).report
    return dataclasses.replace(
        emulated,
        function=of_free(emulated.function),
        best=None if model.prior.dimension else {},
        tangent=emulated.tangent and of_free(emulated.tangent),
        report=report and dataclasses.replace(report, correction=0.0),
        corrects=False,
        inputs=inputs,
    )
