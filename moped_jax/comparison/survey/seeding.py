"""Give components to the modes that need them, and learn from those that did not."""

import numpy as np
from scipy.special import logsumexp

from moped_jax.comparison.survey.catalogue import Catalogue
from moped_jax.comparison.survey.landscape import joined
from moped_jax.comparison.survey.proposal import Proposal
from moped_jax.integrators.importance.mixture import tempering
from moped_jax.integrators.modes.missing_mass import shares, typical_height

_UNDRAWN = 3e-4
"""The lightest modes, up to this share in all, need no component."""
_LACKING = 30
"""A peak whose importance weight is this many times the usual one lacks draws."""


class Seeding:
    """A proposal that starts from the heaviest modes, and adds those that still lack draws."""

    def __init__(self, proposal: Proposal, catalogue: Catalogue):
        images = catalogue.fold.neighbours(catalogue.peaks.take(slice(256)))
        plain = joined(catalogue.peaks, *images)
        peaks = catalogue.folded(plain)
        self.proposal, heights = proposal, proposal.linear.averaged(peaks).log_density
        proposal.log_evidence = logsumexp(peaks.log_mass)
        # Even a well-drawn peak has a high weight, as the proposal is wider than the posterior.
        limit = np.log(_LACKING / tempering(proposal.dimension) ** (proposal.dimension / 2))
        seeded, lacking = np.zeros(len(peaks.position), bool), np.ones(len(peaks.position), bool)
        for most in 4 ** np.arange(2, 7):
            share = shares(peaks, proposal.log_evidence) * (lacking & ~seeded)
            lightest = np.argsort(share)
            chosen = lightest[np.cumsum(share[lightest]) > _UNDRAWN][-most:]
            if not len(chosen):
                break
            proposal.seed(plain.take(chosen), share[chosen])
            proposal.adapt(2 if seeded.any() else 6)
            seeded[chosen] = True
            log_weights = heights - proposal.log_density(peaks.position)
            lacking = ~(log_weights - proposal.log_evidence < limit)

        order = np.argsort(-peaks.log_density[: len(catalogue.hits)])
        needy = (seeded | lacking)[order]
        self._depths = -peaks.log_density[order]
        self._spare_hits = np.cumsum(np.r_[0, catalogue.hits[order] * ~needy])
        self._needy = np.cumsum(np.r_[0, needy])

    def sightings(self, heights: np.ndarray) -> np.ndarray:
        """What peaks of these heights gain from those that were drawn well with no component.

        Had the components left a gap, those would have fallen in it as often as anywhere. So their
        hits are sightings of the whole, shared among the peaks of their height that did need one.
        """
        levels = typical_height(heights, self.proposal.landscape.dimension)
        counts = np.searchsorted(self._depths, -levels)
        return self._spare_hits[counts] / np.maximum(self._needy[counts], 1)
