"""What the integrators make of mass that is easy to miss."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import special, stats

import moped_jax as mj
from moped_jax.posterior import merge_repeats

pytestmark = pytest.mark.filterwarnings("ignore::moped_jax.ReliabilityWarning")
SIZE, SLOTS = 5, 40


def mixture(weights, centres, widths):
    """One program for any mixture of round Gaussians, which is zero where x[0] > 4."""
    pad = SLOTS - len(weights)
    log_weights = np.pad(np.log(weights), (0, pad), constant_values=-1e4)
    centres, widths = np.pad(centres, ((0, pad), (0, 0))), np.pad(widths, (0, pad), "edge")[:, None]

    def log_likelihood(p, data):
        value = jax.nn.logsumexp(log_weights + norm.logpdf(p["x"], centres, widths).sum(1))
        return jnp.where(p["x"][0] > 4, -jnp.inf, value)

    parts = stats.norm.logpdf(centres, 0, np.hypot(2, widths)).sum(1)
    model = mj.LikelihoodModel(log_likelihood, {"x": dist.Normal(0, 2).expand([SIZE])})
    return model, special.logsumexp(log_weights + parts)


def equal_modes(count):
    centres = np.random.default_rng(count).normal(size=(count, SIZE))
    centres *= 2.5 / np.linalg.norm(centres, axis=1, keepdims=True)
    return mixture(np.ones(count), centres, np.full(count, 0.03))


def spike():
    return mixture([0.2, 0.8], np.outer([0, 0.3], np.ones(SIZE)), [0.5, 0.04])


def run(model, seed=0, **options):
    return mj.evidence(model, [0.0], key=jax.random.key(seed), **options)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [spike(), equal_modes(2), equal_modes(6)])
def test_a_few_modes_or_a_spike_within_one_are_settled_on_every_key(problem):
    for seed in range(6):
        result = run(problem[0], seed)
        assert result.reliable and abs(result.log_evidence - problem[1]) < 4 * result.error < 0.05


@pytest.mark.slow
def test_the_first_stage_settles_as_many_modes_as_it_holds_and_later_ones_settle_more():
    (full, truth), (crowded, whole) = equal_modes(16), equal_modes(40)
    first = mj.Importance(samples=4096)
    for seed in range(3):
        for model, exact, method in (full, truth, first), (crowded, whole, "auto"):
            result = run(model, seed, method=method)
            assert result.reliable and abs(result.log_evidence - exact) < 4 * result.error < 0.05
        result = run(crowded, seed, method=first)
        assert result.status & mj.Status.MODES_UNCERTAIN
        assert result.log_evidence == pytest.approx(whole + np.log(16 / 40), abs=0.02)


def test_the_share_of_the_prior_with_minus_infinity_is_counted():
    assert run(spike()[0]).invalid_share == pytest.approx(stats.norm.sf(2), abs=0.002)


@pytest.mark.slow
def test_a_sampler_is_right_about_a_spike_or_says_so_and_counts_no_sample_twice():
    (model, truth), (plain, exact) = spike(), mixture([1.0], np.zeros((1, SIZE)), [0.5])
    for seed in range(4):
        result = run(plain, seed, method=mj.Nested(live_points=64))
        assert result.reliable and abs(result.log_evidence - exact) < 4 * result.error
        result = run(model, seed, method=mj.Nested(live_points=64))
        assert not result.reliable or abs(result.log_evidence - truth) < 4 * result.error
        distinct = len(np.unique(np.asarray(result.posterior["x"]), axis=0))
        assert distinct / 10 < result.posterior.effective_size <= distinct < 2000


def test_one_copy_of_a_repeated_point_carries_the_weight_of_all():
    positions = jnp.array([[1.0, 2], [0, 5], [1, 2], [2, 1], [1, 2], [0, 5]])
    weights = np.exp(merge_repeats(positions, jnp.log(jnp.arange(1, 7) / 21)))
    np.testing.assert_allclose(weights * 21, [9, 8, 0, 4, 0, 0])


@pytest.mark.slow
@pytest.mark.optimised
def test_an_alias_that_is_harder_to_find_than_its_period_is_counted():
    """Nightly times give a period of 4.84 days a rival at 1.26, a quarter as wide in ln P."""
    rng = np.random.default_rng(0)
    days = np.sort(rng.choice(400, 60, replace=False) + 0.01 * rng.normal(size=60))
    data = 2 * np.sin(2 * np.pi * days / 4.84 + 1) + rng.normal(size=60)

    def mean(p):
        return p["a"] @ jnp.stack([f(2 * np.pi * days / p["P"]) for f in (jnp.sin, jnp.cos)])

    frequency = np.linspace(0.001, 2, 40001)
    phases = 2 * np.pi * frequency[:, None] * days
    design = np.stack([np.sin(phases), np.cos(phases)], 1)
    precision, pull = design @ design.mT + np.eye(2) / 9, design @ data
    gain = np.sum(pull * np.linalg.solve(precision, pull[..., None])[..., 0], 1)
    terms = (gain - np.linalg.slogdet(9 * precision)[1]) / 2 + stats.norm.logpdf(data).sum()
    truth = special.logsumexp(terms, b=(frequency[1] - frequency[0]) / frequency / np.log(2000))

    model = mj.Model(mean, {"a": dist.Normal(0, 3).expand([2]), "P": dist.LogUniform(0.5, 1000)})
    noise = mj.DiagonalNoise(sigma=np.ones(60))
    for seed in range(4):
        result = mj.compare(model, data, noise, key=jax.random.key(seed), compression="none")
        miss = abs(result.log_evidence["model"] - truth)
        assert result.reliable and miss < 4 * result.log_evidence_error["model"]
