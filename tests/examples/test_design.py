import jax
import numpy as np
import pytest
from scipy import special, stats

import moped_jax as mj
from moped_jax.examples import design, toy


def log_bayes_factors(times, noise):
    """Of the sine over the quadratic: in closed form for all but F, which is summed on a grid."""
    data = 2.5 * np.sin(times) + noise
    frequency, step = np.linspace(-50, 50, 10_001, retstep=True)
    waves = np.sin(np.outer(times, frequency))
    norms, overlaps = np.sum(waves**2, 0), data @ waves
    precision = norms + 1 / 10**2
    given = 0.5 * ((overlaps + 3 / 10**2) ** 2 / precision - 3**2 / 10**2 - np.log(100 * precision))
    sine = special.logsumexp(given + stats.norm.logpdf(frequency, 1.2, 10), 1) + np.log(step)
    powers = np.column_stack([times**2, times])
    quadratic = stats.multivariate_normal(
        powers @ [-1.5, 4.7], np.eye(20) + 100 * powers @ powers.T
    )
    return sine + stats.norm.logpdf(data).sum(1) - quadratic.logpdf(data)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.calibration
def test_the_design_raises_the_expected_log_bayes_factor_over_even_spacing_on_fresh_noise():
    times = np.asarray(design.best_times(jax.random.key(0)))
    assert times.shape == (20,) and times.min() >= 0 and times.max() <= np.pi
    noise = np.random.default_rng(1).normal(size=(400, 20))
    gain = log_bayes_factors(times, noise) - log_bayes_factors(toy.TIMES, noise)
    assert gain.mean() > 0.3 + 5 * stats.sem(gain)


@pytest.mark.slow
def test_the_fitted_prior_width_matches_its_closed_form():
    data = np.random.default_rng(0).normal(0, np.hypot(2.0, 1.5), 12)
    noise = mj.DiagonalNoise(sigma=np.full(12, 1.5))
    width = design.best_prior_width(data, noise, jax.random.key(0))
    np.testing.assert_allclose(width, np.sqrt(np.mean(data**2) - 1.5**2), rtol=1e-4)
