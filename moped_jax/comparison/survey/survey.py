"""Search until little can be unseen, give every mode its draws, and sample to the tolerance."""

from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import logsumexp

from moped_jax.backend.floats import float_type
from moped_jax.comparison.survey.catalogue import Catalogue
from moped_jax.comparison.survey.cycles import Cycles
from moped_jax.comparison.survey.explorer import Explorer
from moped_jax.comparison.survey.landscape import CLIMBS, Landscape, log_prior
from moped_jax.comparison.survey.linear import LinearPart
from moped_jax.comparison.survey.linearity import find_linear_part
from moped_jax.comparison.survey.proposal import BLOCK, Proposal
from moped_jax.comparison.survey.sampling import LEAST_BLOCKS, Sampled, sample
from moped_jax.comparison.survey.seeding import Seeding
from moped_jax.comparison.survey.sweep import Sweep
from moped_jax.comparison.survey.symmetry import Symmetry, agree, find_symmetry
from moped_jax.integrators.base import Evidence, Integrator, Target
from moped_jax.integrators.importance.mixture import PRIOR_SHARE
from moped_jax.integrators.importance.tally import FEWEST_EFFECTIVE, Samples
from moped_jax.integrators.modes.climbing import Peaks
from moped_jax.integrators.modes.missing_mass import MissingMass, missing_mass
from moped_jax.status import Status

_SEARCH_COST = 2**23
"""A round costs about the size of the model's Jacobian. This sets how many are allowed."""
_MOST_SWEEPS = 48
_MOST_SAMPLINGS = 4


class Surveyed(Integrator):
    """A survey's figures, in the form of an integrator, to be checked and packaged as any other."""

    log_evidence: Any
    error: Any
    samples: Samples
    status: Any

    def __call__(self, target: Target, key: Array) -> Evidence:
        return target.evidence(self.log_evidence, self.error, *self.samples, self.status)


def survey(
    target: Target,
    key: Array,
    tolerance: float,
    leads: np.ndarray,
    settled: bool,
    cycles: Cycles | None = None,
) -> Surveyed | None:
    """Integrate, or give None if no point of any likelihood turns up.

    Args:
        leads: The heaviest points of an earlier attempt. Whatever mass they stand for is kept.
        settled: Whether that attempt had no doubt of its modes, so that a short search will do.
        cycles: Those of a search for a period.
    """
    landscape, dimension = Landscape(target), target.dimension
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    with np.errstate(all="ignore"):
        linear = find_linear_part(landscape, rng)
        sweep = cycles and Sweep(linear, cycles, rng)
        scan = sweep.scan(CLIMBS) if sweep else rng.normal(size=(8 * BLOCK, dimension))
        best = np.argsort(-landscape.log_likelihood(scan))[: CLIMBS - len(leads)]
        first = landscape.climb(np.concatenate([leads, scan[best]]))
        first = first.take(np.isfinite(first.log_mass))
        if not len(first.position):
            return None
        top = first.take(np.argmax(first.log_mass))
        draws = top.position + rng.normal(size=(8, dimension)) @ np.linalg.inv(top.root)

        def under(symmetry: Symmetry) -> Surveyed | None:
            rounds = 2 if settled else len(cycles.counts) * 3 if cycles else 8 + dimension
            return _Survey(linear, sweep, symmetry, first, tolerance, rng).run(leads, rounds)

        return under(find_symmetry(landscape, draws, rng)) or under(Symmetry.none(dimension))


class _Survey:
    def __init__(
        self,
        linear: LinearPart,
        sweep: Sweep | None,
        symmetry: Symmetry,
        first: Peaks,
        tolerance: float,
        rng: np.random.Generator,
    ):
        self.landscape = landscape = linear.landscape
        self.linear, self.sweep, self.tolerance, self.rng = linear, sweep, tolerance, rng
        self.catalogue = Catalogue(symmetry, first, sweep is not None)
        self.explorer = Explorer(landscape, sweep, self.catalogue, rng)
        cost = landscape.target.footprint * (landscape.dimension + 1)
        self.most_rounds = int(np.clip(_SEARCH_COST // cost, 16, _MOST_SWEEPS if sweep else 256))

    def run(self, leads: np.ndarray, least_rounds: int) -> Surveyed | None:
        """None if the symmetry proves false at a mode."""
        seeding, samplings = None, 0
        while True:
            self._search(least_rounds, seeding)
            if not self._is_symmetric():
                return None
            last = self.catalogue.round >= self.most_rounds
            proposal = Proposal(self.linear, self.sweep, self.catalogue.fold, self.rng)
            seeding = Seeding(proposal, self.catalogue)
            if last or self._missing_mass(proposal.log_evidence, seeding).is_within(
                self.tolerance / 2
            ):
                proposal.grow(proposal.fold.align(leads), np.full(len(leads), 5e-4))
                sampled = sample(proposal, self.tolerance)
                # Among many amplitudes that press on their bounds, a joint fit can be the better.
                rough = not (self.sweep or sampled.error <= self.tolerance / 2)
                if self.linear.size and (rough or not self.linear.holds):
                    self.linear = LinearPart(self.landscape)
                    continue
                # Heavy samples may lie on modes that no climb has met.
                heaviest = self.landscape.climb(sampled.heaviest(CLIMBS).positions)
                self.catalogue.add(heaviest, refold=False)
                missing = self._missing_mass(sampled.log_evidence, seeding, sampled.points)
                sure = missing.is_within(self.tolerance) and self.catalogue.is_witnessed()
                samplings += 1
                if sure or last or samplings == _MOST_SAMPLINGS:
                    return _packaged(sampled, missing, sure)
            least_rounds = self.catalogue.round * 3 // 2 + 1

    def _search(self, least_rounds: int, seeding: Seeding | None) -> None:
        """Go on until the counts are enough, or until a proposal should be asked about a crowd."""
        catalogue = self.catalogue
        ask_again = 4 * catalogue.round
        while catalogue.round < self.most_rounds:
            self.explorer.step()
            # Where every climb ends on one peak, there is nothing for the walkers to assemble.
            enough = catalogue.round >= least_rounds / (4 if len(catalogue.hits) == 1 else 1)
            if not (enough and catalogue.is_witnessed()):
                continue
            log_evidence = logsumexp(catalogue.folded().log_mass)
            if seeding is not None:
                log_evidence = min(log_evidence, seeding.proposal.log_evidence)
            if self._missing_mass(log_evidence, seeding).is_within(self.tolerance / 3):
                return
            if catalogue.round >= ask_again and catalogue.is_crowded():
                return

    def _is_symmetric(self) -> bool:
        peaks, fold = self.catalogue.peaks, self.catalogue.fold
        if not fold.log_order:
            return True
        chosen = np.arange(max(2048, len(peaks.position))) % len(peaks.position)
        values = self.landscape.log_posterior(fold.scatter(peaks.position[chosen], self.rng))
        return bool(agree(values, peaks.log_density[chosen]).all())

    def _missing_mass(
        self, log_evidence: float, seeding: Seeding | None = None, drawn: float | None = None
    ) -> MissingMass:
        """Of the search alone, then with a proposal, and last with so many points ``drawn``."""
        peaks, sightings, log_drawn = self.catalogue.folded(), self.catalogue.sightings(), None
        if seeding is not None:
            sightings = sightings + seeding.sightings(peaks.log_density)
            if drawn:
                log_drawn = np.log(drawn) + seeding.proposal.log_density(peaks.position)
        log_blind = np.log(PRIOR_SHARE * (drawn or LEAST_BLOCKS * BLOCK))
        if self.sweep is not None and self.sweep.linear is self.linear:
            log_blind = self.sweep.log_count(peaks.position)
        peaks = self.linear.averaged(peaks)
        log_blind = log_blind + log_prior(peaks.position)
        missing = missing_mass(peaks, sightings, log_evidence, log_blind, log_drawn)
        spilled = np.exp(self.catalogue.spilled + self.catalogue.fold.log_order - log_evidence)
        return missing._replace(undrawn=missing.undrawn + spilled)


def _packaged(sampled: Sampled, missing: MissingMass, sure: bool) -> Surveyed:
    status = Status.OK if sure else Status.MODES_UNCERTAIN
    status |= Status.OK if sampled.effective >= FEWEST_EFFECTIVE else Status.FEW_SAMPLES
    error = np.hypot(sampled.error, missing.error)
    log_evidence, error = (np.array(x, float_type()) for x in (sampled.log_evidence, error))
    return Surveyed(log_evidence, error, sampled.posterior, np.array(status, np.int32))
