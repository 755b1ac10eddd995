"""Find the modes of a posterior in pure JAX: scan, climb, and count how often each is sighted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from moped_jax.base.qmc import MAX_ROUNDS, unit_points
from moped_jax.integrators.base import Target
from moped_jax.integrators.modes.climbing import Peaks, climb, inverse_root
from moped_jax.integrators.modes.missing_mass import (
    MissingMass,
    missing_mass,
    shares,
    typical_height,
)
from moped_jax.models.likelihood import zero_where_invalid
from moped_jax.priors.normal import normal_cdf, normal_log_density, normal_quantile

SLOTS = 64
"""The most modes that a search holds. The mass of any others is kept, as ``Search.spilled``."""
STARTS = 16
"""The usual number of climbs in a round."""
SAME_PEAK = 0.5
"""Climbs that end within this many sigma of each other, in each direction, met the same peak."""
SAME_MODE = 3.0
"""Peaks this close are drawn by one component of a proposal, so they share their sightings."""
_CROWD = 24
"""More peaks of one height than a proposal has components. If it draws them all even so, they are
one ridge or one rough patch, and each is a sighting of that."""
_THICKET = 48
_NARROWER = 4
"""Among more than ``_THICKET`` peaks, as with the aliases of a period, a mode's rival may be this
many times harder to find than the mode. So it must be sighted that much more often."""
_PRIOR_DRAWS = 512
"""Every integrator makes at least so many draws from the prior itself."""
_PARENTS = 8
_SCAN_COST = 2**24
"""How many numbers the likelihoods of one scan may hold in all, if it is more than one block."""


class Search(NamedTuple):
    peaks: Peaks
    """Distinct modes, heaviest first."""
    sightings: Array
    """How many independent starts led to each mode."""
    spilled: Array
    """ln of the mass of the modes that found no slot."""
    invalid_share: Array

    def missing_mass(
        self, log_evidence: Array, prior_draws: ArrayLike, log_drawn: Array | None = None
    ) -> MissingMass:
        """What may be missing from an evidence whose samples include so many from the prior."""
        log_blind = _log_blind(self.peaks, prior_draws)
        # The spilled modes fare like the lightest of those that were kept, so these stand for them.
        light = jnp.arange(SLOTS) >= SLOTS * 3 // 4
        weights = jnp.sum(jnp.exp(self.peaks.log_mass - self.spilled), where=light)
        copies = 1 + jnp.where(light & (weights > 0), 1 / weights, 0)
        return missing_mass(self.peaks, self.sightings, log_evidence, log_blind, log_drawn, copies)

    def is_settled(self, tolerance: float, log_evidence: Array | None = None) -> Array:
        """Whether the modes that were never met are unlikely to matter."""
        if log_evidence is None:
            log_evidence = jax.nn.logsumexp(self.peaks.log_mass)
        found = jnp.isfinite(self.peaks.log_density[0])
        return found & self.missing_mass(log_evidence, _PRIOR_DRAWS).is_within(tolerance)


def find_modes(
    target: Target,
    shifts: Array,
    draws: int,
    tolerance: float,
    *,
    starts: int = STARTS,
    rounds: tuple[int, int] = (MAX_ROUNDS // 2, MAX_ROUNDS),
) -> Search:
    """Search in rounds of one scan and ``starts`` climbs, until little can be unseen.

    Two rounds serve a posterior with one or two peaks: one over the prior, and one around them. A
    rugged one gets between the least and the most ``rounds``. ``shifts`` has a row for each.
    """
    dimension, (least, most) = target.dimension, rounds
    guess = None if target.guess is None else target.guessed_position()

    def one_round(state: tuple) -> tuple:
        index, old, hits, scans = state
        local, widened = index % 4 == 1, index % 8 == 3
        parent = _parents(old.peaks, draws)
        points, scores, invalid = _scan(
            target, old.peaks, parent, shifts[index, :dimension], local, widened, index == 1
        )
        halves = normal_cdf(points).reshape(2, -1, dimension), scores.reshape(2, -1)
        chosen = jax.vmap(_choose_starts, (0, 0, None))(*halves, starts // 2)
        chosen = (chosen + jnp.array([[0], [draws // 2]])).ravel()
        origins = points[chosen]
        if guess is not None:
            origins = origins.at[0].set(jnp.where(index == 0, guess, origins[0]))
        # A peak within a mode is as easy to find as the mode. A hop from one proves nothing.
        inherited = jnp.where(local & (chosen < draws // 2), hits[parent[chosen]], 0)
        new = jnp.where(local, 0, jnp.ones(starts))
        found, _ = climb(target, origins, old.peaks.log_density.max())
        search, hits = _merge(old, hits, found, new, inherited)
        counts = ~(local | widened)
        total = old.invalid_share + jnp.where(counts, invalid, 0)
        return index + 1, search._replace(invalid_share=total), hits, scans + counts

    def unfinished(state: tuple) -> Array:
        index, search, _, _ = state
        rugged = jnp.isfinite(search.peaks.log_density[2])
        # With room to spare, as the evidence itself is not known yet.
        peaks, log_evidence = search.peaks, search.peaks.log_mass[0]
        log_evidence += jnp.log(shares(peaks, log_evidence).sum())
        blind = _log_blind(peaks, _PRIOR_DRAWS)
        settled = missing_mass(peaks, search.sightings - 1, log_evidence, blind).is_within(
            tolerance
        )
        settled &= jnp.isfinite(log_evidence)
        return index < jnp.where(settled, jnp.where(rugged, least, 2), most)

    empty = Peaks.empty((SLOTS,), dimension)
    nothing = Search(empty, jnp.zeros(SLOTS), empty.log_density[0], jnp.zeros(()))
    _, search, _, scans = jax.lax.while_loop(
        unfinished, one_round, (0, nothing, jnp.zeros(SLOTS), jnp.zeros(()))
    )
    return search._replace(invalid_share=search.invalid_share / scans)


def squared_distances(peaks: Peaks, positions: Array) -> Array:
    """``[i, j]``: from peak i to position j, in the sigmas of that peak."""
    return jnp.sum(((positions - peaks.position[:, None]) @ peaks.root) ** 2, -1)


def distinct(peaks: Peaks, count: int) -> Peaks:
    """The ``count`` heaviest peaks, less those in the same mode as a higher one."""
    repeated = _leaders(peaks, _separations(peaks) < SAME_MODE) != jnp.arange(len(peaks.root))
    peaks = peaks._replace(log_density=jnp.where(repeated, -jnp.inf, peaks.log_density))
    return peaks.take(jax.lax.top_k(peaks.log_mass, count)[1])


def _separations(peaks: Peaks) -> Array:
    """Between each pair, in sigma for each direction, by the narrower of the two."""
    squares = squared_distances(peaks, peaks.position)
    return jnp.sqrt(jnp.maximum(squares, squares.T) / peaks.position.shape[1])


def _leaders(peaks: Peaks, near: Array) -> Array:
    """For each peak, the highest of those near it."""
    return jnp.argmax(jnp.where(near, jnp.maximum(peaks.log_density, -1e30), -jnp.inf), 1)


def _merge(
    old: Search, hits: Array, found: Peaks, new: Array, inherited: Array
) -> tuple[Search, Array]:
    """Add the ends of some climbs. Returns the search, and the starts that led to each peak."""
    both = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), old.peaks, found)
    apart, valid = _separations(both), jnp.isfinite(both.log_mass)
    follows = _leaders(both, apart < SAME_PEAK) == jnp.arange(len(apart))[:, None]
    leads = jnp.diagonal(follows) & valid
    added = jnp.sum(follows * (valid * jnp.concatenate([hits, new])), 1)
    hits = leads * jnp.maximum(added, jnp.max(follows[:, SLOTS:] * inherited, 1))

    levels = typical_height(both.log_density, both.position.shape[1])
    high = (both.log_density > levels[:, None]) & leads
    sightings = jnp.sum((high & (apart < SAME_MODE)) * hits, 1)
    sightings /= jnp.where(leads.sum() > _THICKET, _NARROWER, 1)
    sightings += jnp.maximum(high.sum(1) - _CROWD, 0) / 2
    log_mass, order = jax.lax.top_k(jnp.where(leads, both.log_mass, -jnp.inf), len(leads))
    kept = order[:SLOTS]
    peaks = both._replace(log_density=jnp.where(leads, both.log_density, -jnp.inf)).take(kept)
    spilled = jax.nn.logsumexp(jnp.append(log_mass[SLOTS:], old.spilled))
    return Search(peaks, sightings[kept], spilled, old.invalid_share), hits[kept]


def _log_blind(peaks: Peaks, prior_draws: ArrayLike) -> Array:
    return jnp.log(prior_draws * 1.0) + normal_log_density(peaks.position)


def _parents(peaks: Peaks, draws: int) -> Array:
    """For each point of a scan around the peaks, its peak: one of the heaviest few, in turn."""
    log_mass = peaks.log_mass[:_PARENTS]
    return jnp.arange(draws) % jnp.sum(log_mass > log_mass[0] - 5).clip(1)


def _scan(
    target: Target,
    peaks: Peaks,
    parent: Array,
    shift: Array,
    local: Array,
    widened: Array,
    long: Array,
) -> tuple[Array, Array, Array]:
    """Points, their promise as starts, and the share of them where the likelihood is zero.

    A scan is of the prior. A ``widened`` one looks into its tails, where a good fit can still
    outweigh the rest: twice as far in all parameters, or four times in a few. In a ``local`` scan
    the first half looks within the modes for a narrower peak. The second half hops from them: it
    draws a few parameters anew or flips their signs, which finds a weak component beside a strong.
    """
    draws, dimension = len(parent), target.dimension
    # A narrow peak takes less of a mode with each dimension, so there a ``long`` scan has more.
    cost = draws * (target.footprint + dimension**2 // 4)
    blocks = 2 ** min(dimension, max(0, (_SCAN_COST // cost).bit_length() - 1))
    slot = jnp.arange(draws)
    within = slot < draws // 2
    spread = inverse_root(peaks.root[:_PARENTS])
    centre, root, spread = peaks.position[parent], peaks.root[parent], spread[parent]
    scale = jnp.where(slot // 64 % 4 == 3, 2.5, 1.0)[:, None]

    def block(index: Array, best: tuple) -> tuple:
        cube = unit_points(shift, draws, index, blocks)
        normals = normal_quantile(cube)
        chance = cube * 4096 % 1 * dimension  # the last digits, as further random numbers
        hopped = jnp.where(chance < 1.2, normals, jnp.where(chance < 1.6, -centre, centre))
        inside = centre + jnp.sum(scale[..., None] * normals[..., None] * spread, 1)
        around = jnp.where(within[:, None], inside, hopped)
        wider = jnp.where(within[:, None], 2.0, jnp.where(chance < 1.2, 4.0, 1.0))
        points = jnp.where(local, around, normals * jnp.where(widened, wider, 1.0))
        values = zero_where_invalid(target.map(target.raw_log_likelihood, points))
        square = jnp.sum(jnp.sum((points - centre)[..., None] * root, 1) ** 2, 1)
        height = values + normal_log_density(points) - peaks.log_density[parent]
        left = jnp.where(square > 25 + 4 * dimension, height, -jnp.inf)
        scores = jnp.where(local, jnp.where(within, height + square / 4, left), values)
        better = scores > best[1]
        return (
            jnp.where(better[:, None] | (index == 0), points, best[0]),
            jnp.where(better, scores, best[1]),
            jnp.mean(values == -jnp.inf, dtype=values.dtype),
        )

    start = jnp.zeros((draws, dimension)), jnp.full(draws, -jnp.inf), jnp.zeros(())
    return jax.lax.fori_loop(0, jnp.where(long, blocks, 1), block, start)


def _choose_starts(cube: Array, values: Array, count: int) -> Array:
    """Half are the best points. Half are far from any better one, so likely in other basins."""
    values, best = jax.lax.top_k(values, min(len(values), 256))
    rank = jnp.arange(len(best))
    points = cube[best]
    norms = jnp.sum(points**2, 1)
    distances = norms[:, None] + norms - 2 * points @ points.T
    isolation = jnp.min(distances, 1, where=rank < rank[:, None], initial=jnp.inf)
    priority = jnp.where(rank < count // 2, jnp.inf, jnp.where(jnp.isfinite(values), isolation, -1))
    # Reversed, so that the guess replaces the least promising start.
    return best[jax.lax.top_k(priority, count)[1][::-1]]
