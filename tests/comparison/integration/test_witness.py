"""Rows that are unlike the rest of their batch. The gauntlet's slice has one in a long spectrum."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import moped_jax as mj
from moped_jax.comparison.integration.witness import Witness
from moped_jax.comparison.settings import as_settings
from moped_jax.comparison.summaries import Summaries
from moped_jax.core.problem import as_problem
from moped_jax.engine.estimate import Unsearched, blank

KEY, CHANNELS = jax.random.key(0), np.arange(600.0)
PRIOR = {"height": dist.Uniform(0, 40), "centre": dist.Uniform(0, 599)}
NOISE = mj.DiagonalNoise(sigma=np.ones(600))


def line(centre, xp=np):
    return xp.exp(-0.5 * (CHANNELS - centre) ** 2)


def mean(p):
    return p["height"] * line(p["centre"], jnp)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["normal", pytest.param("counts", marks=pytest.mark.slow)])
def test_rows_with_a_rival_peak_are_found_and_no_others(kind):
    """As if each row had been given one Gaussian at its own first line."""
    rng = np.random.default_rng(0)
    centres, rivals = rng.uniform(20, 280, 60), {7: 30, 30: 38, 41: 7}
    means = 20 * line(centres[:, None])
    for row, height in rivals.items():
        means[row] += height * line(310.0 + 5 * row)
    if kind == "normal":
        problem = as_problem(mj.Model(mean, PRIOR), rng.normal(means), NOISE)
    else:
        problem = as_problem(
            mj.poisson_model(lambda p: 1 + mean(p), PRIOR), rng.poisson(1 + means), None
        )
    summaries, estimate = Summaries.full(problem), blank(60)
    fits = special.ndtri(np.c_[np.full(60, 0.5), centres / 599])
    heights = jax.jit(
        jax.vmap(lambda row, z: problem.target("model", summaries.view, row).log_likelihood(z))
    )(problem.data.observe(summaries.view), fits)
    estimate.log_integral[:] = heights - 10  # about the share of the prior that one peak fills
    estimate = dataclasses.replace(estimate, unsearched=Unsearched(fits, np.full(60, -np.inf)))

    found = Witness(summaries, "model", as_settings(KEY), estimate, problem.data)(
        estimate, problem.data
    )
    assert set(found) == {7, 30}
    assert 599 * stats.norm.cdf(found[30][1]) == pytest.approx(460, abs=1)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_misfit_that_the_summaries_discard_does_not_move_a_rows_evidence():
    times, rng = np.linspace(0, 1, 600), np.random.default_rng(0)
    model = mj.Model(lambda p: 30 * jnp.exp(-p["rate"] * times), {"rate": dist.Uniform(0.5, 4)})
    data = rng.normal(30 * np.exp(-2 * times), size=(2000, 600))
    # Along the mean's second derivative, less all that its first could absorb.
    basis = np.linalg.qr(np.exp(-2 * times)[:, None] * times[:, None] ** [1, 2])[0]
    data[1234] += 60 * basis[:, 1]
    rates = np.linspace(1.7, 2.3, 6001)
    fits = stats.norm.logpdf(data[1234], 30 * np.exp(-rates[:, None] * times)).sum(1)
    result = mj.compare(model, data, NOISE, key=KEY)
    truth = special.logsumexp(fits) + np.log(1e-4 / 3.5)
    assert result.status["model"][1234] == 0 and result.compression is not None
    assert result.log_evidence["model"][1234] == pytest.approx(truth, abs=0.04)


@pytest.mark.slow
@pytest.mark.calibration
@pytest.mark.optimised
def test_a_study_finds_the_rare_second_source_of_its_true_model():
    def two_lines(p):
        return 12 * line(100.0, jnp) + jnp.where(p["luck"] > 0.99, 20, 0) * line(p["place"], jnp)

    truth = mj.Model(two_lines, {"luck": dist.Uniform(0, 1), "place": dist.Uniform(200, 500)})
    models = {"line": mj.Model(mean, PRIOR), "nothing": mj.Model(lambda p: 0 * CHANNELS, {})}
    result = mj.study(models, truth, NOISE, realisations=500, key=KEY)
    is_odd = np.asarray(result.parameters["luck"]) > 0.99
    # ln B is near half the square of the strongest line's signal-to-noise ratio, 16 or 26.6.
    ratios = np.sqrt(2 * (result.log_bayes_factor("line", "nothing") + 10))
    assert is_odd.sum() >= 2 and not np.any(result.status["line"])
    np.testing.assert_allclose(ratios, np.where(is_odd, 26.6, 16), atol=4.5)
