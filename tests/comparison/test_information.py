import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import moped_jax as mj
from tests import slow_codes
from tests.problems import TIMES, decay, decay_data, polynomials, unit_noise

KEY = jax.random.key(0)
FIGURES = "mean_log_likelihood", "gain", "effective_parameters"


def on_a_grid(log_likelihood, prior):
    """The three figures, from ln L and the prior's weight along the last axis."""
    prior = prior / prior.sum()
    log_evidence = special.logsumexp(log_likelihood, -1, b=prior, keepdims=True)
    weights = prior * np.exp(log_likelihood - log_evidence)
    mean = np.sum(weights * log_likelihood, -1)
    variance = np.sum(weights * (log_likelihood - mean[..., None]) ** 2, -1)
    return mean, np.sum(weights * (log_likelihood - log_evidence), -1), 2 * variance


def decay_figures(data, sigma=1.0):
    nodes, weights = special.roots_legendre(400)
    means = 3 * np.exp(-(2.25 + 1.75 * nodes[:, None]) * TIMES)
    return on_a_grid(stats.norm.logpdf(data[..., None, :], means, sigma).sum(-1), weights)


def assert_agree(information, truths, largest, name="model"):
    for figure, truth, most in zip(FIGURES, truths, largest, strict=True):
        value, error = (getattr(information, figure + end)[name] for end in ("", "_error"))
        assert abs(value - truth) < 4 * error < 4 * most, figure


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(), (2, 3)])
def test_a_linear_model_has_the_closed_forms(shape):
    models, _, noise, designs = polynomials()
    data = TIMES + np.random.default_rng(0).normal(size=(*shape, 40))
    result = mj.compare(models, data, noise, key=KEY)
    information, design = result.information, designs["parabola"]
    covariance = np.linalg.inv(design.T @ design + np.eye(3))
    mode, hat = data @ design @ covariance, design @ covariance @ design.T
    residual = data - mode @ design.T
    gain = np.trace(covariance) + np.sum(mode**2, -1) - 3 - np.linalg.slogdet(covariance)[1]
    truths = (
        stats.norm.logpdf(residual).sum(-1) - np.trace(hat) / 2,
        gain / 2,
        np.trace(hat @ hat) + 2 * np.sum(residual @ hat * residual, -1),
    )
    for figure, truth in zip(FIGURES, truths, strict=True):
        np.testing.assert_allclose(getattr(information, figure)["parabola"], truth, strict=True)
    split = information.split("line", "parabola")
    np.testing.assert_allclose(
        split.fit - split.occam_penalty, result.log_bayes_factor("line", "parabola")
    )
    assert f"{np.mean(truths[2]):.3f}" in str(information)


def test_the_signal_that_the_summaries_lose_is_counted_and_no_parameters_cost_nothing():
    data, noise = decay_data(), unit_noise()
    models = {"model": decay(), "level": mj.Model(lambda p: 1 + 0 * TIMES, {})}
    result = mj.compare(models, data, noise, key=KEY)
    assert result.compression.size < 10
    assert_agree(result.information, decay_figures(data), (0.005, 0.01, 0.03))
    level = [getattr(result.information, figure)["level"] for figure in FIGURES]
    assert level == pytest.approx([stats.norm.logpdf(data, 1).sum(), 0, 0])


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize("method", [mj.Laplace(), mj.SMC(), mj.Nested()], ids=type)
def test_every_integrator_gives_them(method):
    data = 3 * np.exp(-2 * TIMES) + 0.5 * np.random.default_rng(0).normal(size=40)
    noise = mj.DiagonalNoise(sigma=np.full(40, 0.5))
    result = mj.compare(decay(), data, noise, key=KEY, compression="none", method=method)
    assert_agree(result.information, decay_figures(data, 0.5), (0.06, 0.1, 0.3))


@pytest.mark.slow
def test_the_gain_is_over_the_prior_as_a_constraint_and_a_weighted_map_leave_it():
    centres = np.array([[-1.0, -1.0], [1.0, 0.0]])
    parts = dist.MultivariateNormal(centres, np.eye(2))
    prior = {"x": dist.MixtureSameFamily(dist.Categorical(jnp.array([0.3, 0.7])), parts)}
    model = mj.Model(lambda p: p["x"], prior, constraint=lambda p: p["x"][0] > 0.5)
    data, noise = np.array([0.7, 0.2]), mj.DiagonalNoise(sigma=[0.3, 0.2])
    result = mj.compare(model, data, noise, key=KEY)
    axes = 0.5 + (np.arange(700) + 0.5) / 100, np.linspace(-7, 7, 700)
    grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
    density = stats.norm.pdf(grid[:, None], centres).prod(-1) @ [0.3, 0.7]
    truths = on_a_grid(stats.norm.logpdf(data, grid, [0.3, 0.2]).sum(-1), density)
    assert_agree(result.information, truths, (0.02, 0.02, 0.1))


@pytest.mark.slow
def test_the_rows_of_a_batch_have_errors_of_the_right_size():
    data = decay_data(200)
    information = mj.compare(decay(), data, unit_noise(), key=KEY).information
    for figure, truth in zip(FIGURES[:2], decay_figures(data), strict=False):
        value, error = (getattr(information, figure + end)["model"] for end in ("", "_error"))
        assert np.abs((value - truth) / error).max() < 4 and np.median(error) < 0.1
    misses = information.effective_parameters["model"] - decay_figures(data)[2]
    assert np.abs(misses / information.effective_parameters_error["model"]).max() < 4
    assert abs(misses.mean()) < 0.1


@pytest.mark.slow
def test_an_emulated_model_needs_no_more_calls():
    code, data = slow_codes.Logged(), slow_codes.mock()
    result = mj.compare(code.model(), data, slow_codes.NOISE, key=KEY)
    u, v = (x.reshape(-1, 1) for x in np.meshgrid(*[(np.arange(400) + 0.5) / 100] * 2))
    values = stats.norm.logpdf(data, slow_codes.decay(u, v), slow_codes.SIGMA).sum(-1)
    assert_agree(result.information, on_a_grid(values, np.ones(len(u))), (0.03, 0.03, 0.15))
    assert len(code.points) == result.calls


def test_anesthetic_finds_the_same_in_a_nested_sampling_run():
    anesthetic = pytest.importorskip("anesthetic")
    data, rng = decay_data(), np.random.default_rng(0)
    rates = np.linspace(0.5, 4, 100_001)
    levels = np.sort(stats.norm.logpdf(data, 3 * np.exp(-rates[:, None] * TIMES)).sum(-1))[::-1]
    # A perfect run: at each step, each live point keeps a uniform share of its prior volume.
    volumes = np.cumprod(rng.random((20, 4000)), 0)
    values = np.interp(volumes, np.linspace(0, 1, len(levels)), levels) - 1e-3 * volumes**0.1
    births = np.concatenate([np.full((1, 4000), -np.inf), values[:-1]])
    run = anesthetic.NestedSamples(logL=values.ravel(), logL_birth=births.ravel())
    information = mj.compare(decay(), data, unit_noise(), key=KEY).information
    ours = [getattr(information, figure)["model"] for figure in FIGURES]
    assert ours == pytest.approx([run.logL_P(), run.D_KL(), run.d_G()], abs=0.06)
