"""The fourth step of ``compare``: mend or flag what a view may have got wrong."""

import dataclasses

import jax
import numpy as np

from moped_jax.backend.blas import one_blas_thread
from moped_jax.comparison.integration.all_models import Integration
from moped_jax.core.data import Data, SeenRows
from moped_jax.core.rounding import rounding_of
from moped_jax.engine.estimate import Estimate
from moped_jax.models.emulated import squared_errors
from moped_jax.status import Status


@one_blas_thread()
def verify(
    estimates: dict[str, Estimate], integration: Integration, data: Data
) -> dict[str, Estimate]:
    """Redo the rows that the summaries serve badly, and flag rounding and poor emulators."""
    problem, settings, summaries = integration.problem, integration.settings, integration.summaries
    for name, error in summaries.errors.items():
        # They were measured on the problem's own rows, whose worst stands for any others.
        estimates[name].compression_error[:] = error if data is problem.data else error.max()
    if data.indices is not None:
        _mend_rows(estimates, integration, data)

    def flagged(name: str, estimate: Estimate) -> Estimate:
        rounding = rounding_of(problem, name, summaries.view, estimate.draws, settings.tolerance)
        size, tolerance = (
            np.asarray(estimate.log_integral),
            settings.tolerance_for(problem.models[name]),
        )
        if estimate.draws is not None and (inaccuracy := problem.inaccuracy(name)) is not None:
            missed = np.mean(np.asarray(squared_errors(inaccuracy, estimate.draws), float))
            estimate = dataclasses.replace(estimate, emulation_error=np.sqrt(missed))
        estimate = estimate.flagged(Status.EMULATION, estimate.emulation_error > tolerance)
        return estimate.flagged(Status.ROUNDING, jax.device_get(rounding).exceeds(size, tolerance))

    return {name: flagged(name, estimate) for name, estimate in estimates.items()}


def _mend_rows(estimates: dict[str, Estimate], integration: Integration, data: Data) -> None:
    """Rows go back to the full data: those that lack a mode, and those that lose signal."""
    assert data.indices is not None
    summaries = integration.summaries
    full = integration.in_full if summaries.stands_in else integration
    leads = {
        name: integration.lacking_modes(name, own, data) if data.may_be_odd else {}
        for name, own in estimates.items()
    }
    for name, own in leads.items():
        if len(rows := np.array(list(own))):
            observed, shift = data.in_full(rows, summaries.view, full.summaries.view)
            again = full.searched(name, observed, data.indices[rows], np.stack(list(own.values())))
            estimates[name].overwrite(rows, again, shift)
    if full is not integration and len(rows := badly_served(estimates, integration)):
        observed, shift = data.in_full(rows, summaries.view, full.summaries.view)
        redone = full.of_rows(observed, data.indices[rows])
        _mend_rows(redone, full, SeenRows(observed, data.indices[rows], data.may_be_odd))
        for name, again in redone.items():
            wanted = ~np.isin(rows, list(leads[name]))
            estimates[name].overwrite(rows[wanted], again.take(wanted), shift[wanted])


def badly_served(estimates: dict[str, Estimate], integration: Integration) -> np.ndarray:
    """The rows of a batch in which the summaries lose too much of some model."""
    models, tolerance_for = integration.problem.models, integration.settings.tolerance_for
    lossy = [e.compression_error > tolerance_for(models[name]) for name, e in estimates.items()]
    return np.flatnonzero(np.any(lossy, 0))
