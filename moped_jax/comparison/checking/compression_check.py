"""How far a compression is from the full data."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.base.display import as_summaries
from moped_jax.base.inputs import Parameters, named
from moped_jax.comparison.outcome import Outcome
from moped_jax.compression.views import View
from moped_jax.engine.target import Target
from moped_jax.models.traced import TracedModel

ALLOWED_SHIFT = 0.1
"""A shift in ln Z that changes the odds by a tenth, and so no conclusion."""
_BETTER_BY = 3.0
"""A fit that is better by less, in ln L, may be the same one moved by the discarded noise."""


@dataclasses.dataclass(frozen=True)
class CompressionCheck:
    """A compression set against the full data. Each dict has an entry for each model.

    For a batch, the shifts have its shape; the other figures are for the row that shifts most.
    """

    size: int
    """The number of summaries that were checked."""
    shift: dict[str, Any]
    """ln Z from the full data, less ln Z from the summaries on the same scale."""
    shift_error: dict[str, Any]
    """The standard error of ``shift``."""
    fisher_kept: dict[str, float]
    """The least share of the Fisher information, in any direction, kept at the best fit."""
    missed_fit: dict[str, float]
    """How much higher the full ln L is at its own best fit than at that of the summaries."""

    def log_bayes_factor_shift(self, a: str, b: str) -> tuple[Any, Any]:
        """The shift in ln B of ``a`` over ``b``, and its error."""
        shift = named(self.shift, a) - named(self.shift, b)
        return shift, np.hypot(self.shift_error[a], self.shift_error[b])

    @property
    def better_fit_exists(self) -> bool:
        """Whether some model has a fit, better by 3 in ln L, that the summaries do not lead to."""
        return max(self.missed_fit.values()) > _BETTER_BY

    @property
    def passed(self) -> Any:
        """Whether no ln Z shifts by more than 0.1 and three errors."""
        limits = {k: np.maximum(ALLOWED_SHIFT, 3 * error) for k, error in self.shift_error.items()}
        return np.all([np.abs(self.shift[name]) <= limit for name, limit in limits.items()], 0)

    def __str__(self) -> str:
        names = list(self.shift)
        pairs = [self.log_bayes_factor_shift(a, b) for a in names for b in names if a < b]
        parts = [f"ln Z {_typical([(self.shift[n], self.shift_error[n]) for n in names])}"]
        parts += [f"ln B {_typical(pairs)}"] if pairs else []
        better = f"missing a fit better by {max(self.missed_fit.values()):.1f} in ln L"
        return (
            f"Plain compression to {as_summaries(self.size)} shifts {' and '.join(parts)}, keeping "
            f"{min(self.fisher_kept.values()):.1%} of the Fisher information and "
            f"{better if self.better_fit_exists else 'missing no better fit'}."
        )


def _typical(shifts: list[tuple[Any, Any]]) -> str:
    shift, error = max(shifts, key=lambda pair: np.mean(np.square(pair[0])))
    if np.ndim(shift):
        return f"by {np.sqrt(np.mean(shift**2)):.3f} rms"
    return f"by {abs(shift):.3f} ± {error:.3f}"


def measure_compression(checked: Outcome) -> CompressionCheck:
    """Set the compression from which a check started against the answer that it led to."""
    plain = checked.unchecked
    start = plain.problem.compression
    assert checked.constant is not None and plain.constant is not None and start is not None
    shift, error = {}, {}
    for name, full in checked.estimates.items():
        rough = plain.estimates[name]
        shift[name] = (full.log_integral + checked.constant - rough.log_integral - plain.constant)[
            ()
        ]
        error[name] = np.hypot(full.total_error, rough.error)
    shaped = checked.problem.data.shaped
    if checked.problem.is_batch:
        worst = int(np.argmax(np.nan_to_num(np.abs(list(shift.values()))).max(0)))
        checked, plain = checked.row(worst), plain.row(worst)

    problem, kept, missed = plain.problem, {}, {}
    whole = problem.full_view()
    observed = problem.data.observe(whole)
    for name, model in problem.models.items():
        targets = problem.target(name, whole, observed), plain.estimates[name].target
        best, gain = _best_fit(*targets, checked.estimates[name].draws, plain.estimates[name].draws)
        missed[name] = float(gain)
        kept[name] = _least_share(*_information(start.view, model, best, problem.data.first))
    shift, error = ({name: shaped(x) for name, x in own.items()} for own in (shift, error))
    return CompressionCheck(start.size, shift, error, kept, missed)


@compiled
def _information(
    view: View, model: TracedModel, best: Parameters, data: Array
) -> tuple[Array, Array]:
    return view.information(model, best, data)


@compiled
def _best_fit(full: Target, summaries: Target, *draws: Array) -> tuple[dict[str, Array], Array]:
    """The best of these positions, and its gain in the full ln L over the summaries' favourite.

    Both choose from the same positions, so the gain is zero where the summaries lose nothing. A
    stray draw of theirs on the true peak does not count as their having found it.
    """
    positions = jnp.concatenate(draws)
    values, rough = (t.map(t.log_likelihood, positions) for t in (full, summaries))
    favourite = jnp.argmax(jnp.where(jnp.isfinite(values), rough, -jnp.inf))
    return full.prior(positions[jnp.argmax(values)]), values.max() - values[favourite]


def _least_share(kept: Any, full: Any) -> float:
    """The least generalised eigenvalue, over the directions that the full data constrain."""
    kept, full = np.asarray(kept), np.asarray(full)
    if not np.isfinite(kept + full).all():
        return np.nan
    scale = np.sqrt(np.diagonal(full)) + np.finfo(full.dtype).tiny ** 0.25
    levels, axes = np.linalg.eigh(full / np.outer(scale, scale))
    constrained = levels > 1e3 * np.finfo(full.dtype).eps
    frame = axes[:, constrained] / np.sqrt(levels[constrained]) / scale[:, None]
    return float(np.clip(np.linalg.eigvalsh(frame.T @ kept @ frame).min(initial=1), 0, 1))
