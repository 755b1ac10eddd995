"""From a block's integrals to what is kept of each object: its figures, and some of its samples."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import Prepared
from moped_jax.backend.floats import float_type
from moped_jax.base.chunks import map_chunks
from moped_jax.base.circles import is_a_turn, unwrapped_angles
from moped_jax.base.shared_work import Results
from moped_jax.comparison.catalogues.block import Block
from moped_jax.core.catalogues.objects import Object
from moped_jax.core.rounding import Rounding
from moped_jax.engine.arrays import evenly_by_weight, log_sum_exp, normalised, on_host
from moped_jax.engine.attempt import Attempt
from moped_jax.engine.estimate import invalid_share, packaged, rounding_checked
from moped_jax.engine.evaluator import in_working_precision
from moped_jax.engine.objects.stack import TILE, Stack
from moped_jax.engine.objects.thinning import by_weight, tempered_choice
from moped_jax.status import Status

LEVELS = 0.16, 0.5, 0.84
_ROWS = 32


@on_host()
def lines_of(block: Block, points: np.ndarray, stored: int) -> Results:
    """``is_misled`` marks the objects whose compression fails, and ``is_invalid`` their priors."""
    found, rows, settings = block.found, np.arange(len(points)), block.settings
    prior = block.first.target.prior
    step = Prepared(_finished, block.objects, block.key)
    own = map_chunks(step, (rows, jax.tree.map(in_working_precision, found)), _ROWS, least=_ROWS)
    log_weights = found.samples.log_weights - log_sum_exp(found.samples.log_weights)[:, None]
    draws = by_weight(log_weights, TILE)
    fits = block.model.log_likelihood(rows, found.samples.positions[draws]) - own["weight"][draws]

    is_tried = (found.figures.status != Status.OUT_OF_TIME) | ~np.isnan(found.figures.log_evidence)
    log_evidence = found.figures.log_evidence + own["constant"]
    size = np.fmax(np.abs(log_evidence), np.abs(found.figures.log_evidence))
    is_rounded = Rounding(own["rounding"], points, False).exceeds(size, block.tolerance)
    allowed = settings.tolerance or block.method.allowed_error(prior.dimension)
    status = own["status"] | is_rounded * Status.ROUNDING.value
    status |= (
        own["error"] > (allowed if settings.method else block.tolerance)
    ) * Status.IMPRECISE.value
    status |= (settings.clock.is_late & (status != 0)) * Status.OUT_OF_TIME.value
    has_samples = np.where(np.isfinite(log_evidence), 1, np.nan)

    chosen: tuple = np.s_[:, :]
    kept_weights = log_weights
    if stored < block.kept:
        chosen, kept_weights = tempered_choice(log_weights, stored)
    return {
        "log_evidence": log_evidence,
        "error": np.where(is_tried, own["error"], np.inf),
        "status": np.where(is_tried, status, Status.OUT_OF_TIME.value).astype(np.int32),
        "method": block.methods,
        "invalid_share": own["invalid_share"].astype(float),
        "mean_fit": (fits.mean(1) + own["constant"]) * has_samples,
        "fit_variance": fits.var(1) * has_samples,
        "chi_squared": (own["discarded"] - 2 * (fits - own["factor"][draws]).mean(1)) * has_samples,
        "quantiles": _quantiles(_together(own, log_weights), log_weights)
        * has_samples[:, None, None],
        "ends": own["ends"],
        "values": own["values"][chosen],
        "positions": found.samples.positions[chosen],
        "priors": own["priors"][chosen],
        "log_weights": kept_weights * has_samples[:, None],
        "is_misled": is_tried & ~(own["gap"] < block.tolerance / 4),
        "is_invalid": ~own["is_valid"],
    }


def _together(own: dict[str, np.ndarray], log_weights: np.ndarray) -> np.ndarray:
    """The values, with those of any wrapped angle moved to lie together."""
    values, (low, high) = own["values"].copy(), own["ends"].transpose(2, 0, 1)[:, :, None]
    if np.any(is_a_turn(high - low, np)):
        free, weights = values[..., : low.shape[-1]], np.exp(log_weights)[..., None]
        free[:] = unwrapped_angles(free, weights, low, high, 1, np)
    return values


def _quantiles(values: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """``(objects, columns, levels)``."""
    columns = np.ascontiguousarray(values.mT)
    order = columns.argsort(2)
    totals = np.take_along_axis(normalised(log_weights)[:, None], order, 2).cumsum(2)
    places = np.stack([(totals < level).sum(2) for level in LEVELS], 2).clip(0, values.shape[1] - 1)
    return np.take_along_axis(columns, np.take_along_axis(order, places, 2), 2).astype(float)


def _finished(objects: Stack[Object], key: Array, rows: Array, found: Attempt) -> dict[str, Array]:
    def one(row: Array, attempt: Attempt) -> dict[str, Array]:
        own = objects[row]
        target, prior, positions = own.target, own.target.prior, attempt.samples.positions
        result = packaged(target, attempt)
        if float_type() != np.float64:
            result = rounding_checked(target, result)
        samples, count = result.posterior.samples, len(positions)
        values = [samples[name].reshape(count, -1) for name in result.posterior.names]
        free = {name: samples[name] for name in prior.names}
        densities, _, ends = jax.vmap(own.priors, axis_size=count)(free)
        anywhere = np.random.default_rng(0).normal(size=(2, prior.dimension)).astype(float_type())
        some = jnp.concatenate(
            [positions[evenly_by_weight(attempt.samples.log_weights, 6)], anywhere]
        )
        return {
            "error": result.error,
            "status": result.status,
            "values": jnp.concatenate([jnp.zeros((count, 0)), *values], 1),
            "priors": densities,
            "ends": jnp.stack([ends[:, 0].max(0), ends[:, 1].min(0)], -1),
            "weight": jax.vmap(prior.log_weight)(positions),
            "factor": jax.vmap(target.likelihood.log_factor, axis_size=count)(free),
            "constant": own.constant,
            "discarded": own.discarded,
            "rounding": own.rounding,
            "is_valid": own.has_valid_prior(),
            "gap": _gap(own, some),
            # A scan would count what a constraint cuts, which is no part of the prior.
            "invalid_share": invalid_share(target, key)
            if prior.constraint
            else attempt.invalid_share,
        }

    return jax.vmap(one)(rows, found)


def _gap(own: Object, positions: Array) -> Array:
    """By how much a compression moves ln L at these points, beyond what rounding explains."""
    if own.whole is None:
        return jnp.zeros(())
    whole, constant = own.whole
    full = whole.map(whole.log_likelihood, positions)
    short = jax.vmap(own.target.log_likelihood)(positions) + own.constant - constant
    slack = jnp.finfo(full.dtype).eps ** 0.5 * (full.max() - full)
    return jnp.where(full == short, 0, jnp.abs(short - full) - slack).max()
