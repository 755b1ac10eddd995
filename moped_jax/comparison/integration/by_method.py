"""Each row gets a whole run of an integrator, with as many on the device at once as fit."""

import dataclasses
import functools
import sys

import jax
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.base.chunks import map_chunks
from moped_jax.base.memory import working_size
from moped_jax.comparison.estimate import Estimate, Quick, method_name, summarised
from moped_jax.comparison.integration.rows import Losses, Rows, blank, losses_at, set_losses
from moped_jax.comparison.integration.single import first_precision, is_impossible
from moped_jax.integrators.base import Integrator, Target, is_imprecise
from moped_jax.status import Status

_DRAWS = 16
"""At how many posterior draws a row's losses are measured."""
_LEAST_FOOTPRINT = 2048
"""No row counts for less, or a small batch would be padded to a huge chunk."""


class ByMethod:
    serves = True

    def __init__(self, rows: Rows, method: Integrator | None = None, most_rows: int = sys.maxsize):
        self._rows, self._method, self._most_rows = rows, method or rows.method, most_rows

    def __call__(self, observed: np.ndarray, indices: np.ndarray) -> tuple[Estimate, np.ndarray]:
        """The figures, and which rows a stronger method should have."""
        own, method, settings = self._rows, self._method, self._rows.settings
        one = dataclasses.replace(own.pilots, observed=observed[0])
        cost = method.footprint(one) if one.dimension else one.footprint
        size = min(max(1, working_size() // max(cost, _LEAST_FOOTPRINT)), self._most_rows)
        step = functools.partial(_integrate_rows, method, own.pilots, own.losses, own.key)
        name = method_name(method, one)
        *figures, invalid, lost, fits = map_chunks(
            step, (observed, indices), size, own.tracker(name)
        )
        rows = blank(len(observed), float(invalid.mean()), name)
        rows.log_integral[:], rows.error[:], rows.status[:], rows.mean_log_likelihood[:] = figures
        set_losses(rows, lost)
        if own.stands_in:  # its search saw the summaries alone
            rows = dataclasses.replace(rows, quick=Quick(fits, np.full(len(fits), -np.inf)))
        rows = rows.flagged(Status.IMPRECISE, is_imprecise(rows.error, settings.tolerance))
        coarse = bool(method.bank_size) & (rows.error > first_precision(own.model, settings))
        return rows, ((rows.status != 0) | coarse) & ~is_impossible(rows) & (
            settings.method is None
        )


@compiled
def _integrate_rows(
    method: Integrator, pilots: Target, losses: Losses, key: Array, observed: Array, indices: Array
) -> tuple[Array, ...]:
    def one(row: Array, index: Array) -> tuple[Array, ...]:
        target = dataclasses.replace(pilots, observed=row)
        figures, _, draws = summarised(method, target, method.row_key(key, index), _DRAWS)
        return (*figures, losses_at(losses, draws).mean(0), draws[0])

    return jax.vmap(one)(observed, indices)
