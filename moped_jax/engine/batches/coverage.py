"""How many banks each row of a batch needs before none of its modes can have slipped through.

A row's error shows only the modes that the bank has points on, and only a few rows are searched.
What the bank would miss of those rows stands for what it would miss of the rest.
"""

import numpy as np

from moped_jax.engine.arrays import on_host
from moped_jax.engine.batches.banks import BankProposal
from moped_jax.engine.missing_mass import expected_draws, shares
from moped_jax.engine.stages import BANKS

_TWIN = 2.0
"""A mode whose ln L is within this of the best is its twin: noise moves both alike."""
_LUCK = 5.0
"""How much heavier, in ln mass, a row's bumps may be than is usual. Those of noise exceed their
mean t times with a chance below 1/t."""
_HARMLESS = 0.05
"""The share of its evidence that even so unlucky a row may lack."""
_DEEPEST = -60.0
"""Rows whose remote points hold less than this ln share are all alike."""


def banks_needed(
    proposal: BankProposal,
    samples: int,
    tolerance: float,
    searched: tuple[np.ndarray, np.ndarray],
    remote: np.ndarray,
) -> np.ndarray:
    """For each row, the least number of banks, which is over ``BANKS.banks`` if none will do.

    Args:
        searched: For the searched rows, ln Z and ``remote`` from the first bank.
        remote: The share of each row's posterior on the bank's remote points. It is high where the
            main mode is weak, which is when a bump of the noise can rival it.
    """
    peaks, log_evidence = proposal.peaks, searched[0][:, None]
    needed = np.full(len(remote), BANKS.banks + 1)
    with on_host():
        level, searched_level = (np.fmax(np.log(x), _DEEPEST) for x in (remote, searched[1]))
        log_likelihood = peaks.log_density + 0.5 * np.sum(peaks.position**2, -1)
        deficit = np.nan_to_num(log_likelihood.max(1, keepdims=True) - log_likelihood, posinf=0)
        # Noise moves the gap between two fits by the root of twice its size, and where the remote
        # points are too deep to follow that, it must be allowed for.
        swing = np.minimum(np.sqrt(2 * deficit), 100) * (searched_level == _DEEPEST)[:, None]
        lifted = shares(peaks, log_evidence) * np.exp(swing)
        log_density = np.array([proposal.mixture.log_density(own) for own in peaks.position])
        draws = samples * expected_draws(peaks, log_evidence, log_density)
        for banks in range(BANKS.banks, 0, -1):
            missed = lifted * np.exp(-banks * draws)
            twins = np.sum(missed, 1, where=deficit < _TWIN)
            bumps = np.sum(missed, 1, where=deficit >= _TWIN)
            excess = np.log(bumps + 1e-300) - searched_level
            worst = max(excess.max(), np.quantile(excess, 0.75) + _LUCK)
            needed[(twins.max() < tolerance / 4) & (level + worst < np.log(_HARMLESS))] = banks
    return needed
