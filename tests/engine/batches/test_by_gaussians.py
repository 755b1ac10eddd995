"""Batches drawn from the prior, against a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import moped_jax as mj
from moped_jax.base import chunks
from moped_jax.comparison.integration.all_models import Integration
from moped_jax.comparison.settings import as_settings
from moped_jax.comparison.summaries import Summaries
from moped_jax.core.problem import as_problem
from moped_jax.engine.batches import banks, batch
from moped_jax.engine.batches.box import Box, CutGaussian
from moped_jax.engine.batches.by_gaussians import ByGaussians
from moped_jax.engine.batches.rows import choose_pilots, lie_apart
from moped_jax.engine.climbing import Expansion
from moped_jax.engine.stages import ONE_GAUSSIAN

TIMES, KEY = np.linspace(0, 1, 40), jax.random.key(0)


def curve(xp, u, v, mix):
    """One program for a decay, one with a mirror image, a line, and a slow wave."""
    decay, line = xp.exp(-v * TIMES), xp.exp(-0.5 * ((TIMES - v / 2) / 0.03) ** 2)
    return u * (
        mix[0] * decay + mix[1] * u * decay + mix[2] * line + mix[3] * xp.sin(3 * v * TIMES)
    )


def drawn(mix, bounds, count=200, order=800):
    """A model, rows from its prior with unit noise, and the evidences of up to 200."""
    mix, (low, high), rng = (
        np.array(mix, float)[:, None],
        np.array(bounds, float).T,
        np.random.default_rng(0),
    )
    rows = rng.normal(curve(np, *rng.uniform(low, high, (count, 2)).T[..., None], mix))
    nodes, weights = special.roots_legendre(order)
    u, v = low[:, None] + (high - low)[:, None] * (nodes + 1) / 2
    parts = []
    for own, weight in zip(u, weights, strict=True):
        means = curve(np, own, v[:, None], mix)
        logits = rows[:200] @ means.T + (np.log(weight * weights / 4) - np.sum(means**2, 1) / 2)
        top = logits.max(1)
        drops = np.maximum(logits - top[:, None], -50).astype(np.float32)  # for a quick exp
        parts.append(np.log(np.exp(drops).sum(1)) + top)
    truths = special.logsumexp(parts, 0) + stats.norm.logpdf(rows[:200]).sum(1)
    prior = {name: dist.Uniform(a, b) for name, a, b in zip("uv", low, high, strict=True)}
    return mj.Model(lambda p: curve(jnp, p["u"], p["v"], mix), prior), rows, truths


NOISE = mj.DiagonalNoise(sigma=np.ones(40))


def one_gaussian(problem, observed):
    integration = Integration(Summaries.full(problem), as_settings(KEY))
    return ByGaussians(integration.adapted_to(observed[choose_pilots(observed)])["model"].rows)


def quick_path(model, rows):
    problem = as_problem(model, rows, NOISE)
    summaries = Summaries.full(problem)
    observed = np.asarray(problem.data.observe(summaries.view))
    way = one_gaussian(problem, observed)
    found, pending = way(observed, np.arange(len(rows)))
    return found.log_integral + problem.data.constant(summaries.view), found.error, pending


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mix", "bounds", "served"),
    [
        ([20, 0, 0, 0], [(1, 3), (0, 2)], 0.99),
        ([0, 8, 0, 0], [(-1, 3), (0, 2)], 0.3),
        ([0, 0, 3, 0], [(0, 5), (0, 2)], 0.1),
        ([0, 0, 0, 1], [(0, 3), (0, 2)], 0.05),
    ],
    ids=["edges", "half have a twin", "weak lines", "bent ridges"],
)
def test_no_row_that_it_accepts_is_wrong(mix, bounds, served):
    model, rows, truths = drawn(mix, bounds)
    values, errors, pending = quick_path(model, rows)
    assert np.mean(~pending) >= served
    assert np.all(np.abs(values - truths)[~pending] < np.maximum(5 * errors[~pending], 0.01))


@pytest.mark.slow
@pytest.mark.parametrize(("loudness", "points"), [(200, 64), (3, 128)])
def test_fewer_points_are_drawn_only_for_a_model_whose_posteriors_are_gaussian(loudness, points):
    model, rows, _ = drawn([loudness, 0, 0, 0], [(1, 3), (0, 2)], order=2)
    problem = as_problem(model, rows, NOISE)
    way = one_gaussian(problem, np.asarray(problem.data.observe(problem.full_view())))
    assert way.serves and way._blocks[0] * ONE_GAUSSIAN.points == points


@pytest.mark.slow
def test_a_gaussian_that_two_edges_cut_is_not_taken_for_a_bent_one():
    design = 20 * np.stack([np.ones(40), TIMES - 0.3])
    rows = np.random.default_rng(0).normal(size=(200, 40))  # whose truth is in a corner
    model = mj.Model(lambda p: p["x"] @ design, {"x": dist.Uniform(np.zeros(2), np.ones(2))})
    nodes, weights = special.roots_legendre(100)
    means = 0.1 * (np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2) + 1) @ design
    logits = rows @ means.T - np.sum(means**2, 1) / 2
    truths = special.logsumexp(logits, 1, np.outer(weights, weights).ravel() * 0.1**2)
    values, errors, pending = quick_path(model, rows)
    misses = values - truths - stats.norm.logpdf(rows).sum(1)
    assert not pending.any() and np.all(abs(misses) < np.maximum(5 * errors, 0.01))


def test_a_rows_figures_do_not_depend_on_its_chunk():
    model, rows, _ = drawn([20, 0, 0, 0], [(1, 3), (0, 2)], 50, 2)
    problem = as_problem(model, rows, NOISE)
    observed = np.asarray(problem.data.observe(problem.full_view()))
    way = one_gaussian(problem, observed)
    whole, part = (way(observed[s], np.arange(50)[s])[0] for s in (slice(None), slice(7, 20)))
    np.testing.assert_allclose(whole.log_integral[7:20], part.log_integral, atol=1e-6)


@pytest.mark.parametrize("centre", [[0.5, 0.0], [1.05, 0.3], [-0.4, -2.0], [3.0, 0.0]])
def test_a_cut_gaussian_has_the_density_that_it_states(centre):
    covariance = np.array([[0.01, 0.05], [0.05, 1.0]])
    box = Box(jnp.array([True, False]))
    parabola = Expansion(jnp.array(centre), 0.0, jnp.zeros(2), jnp.linalg.inv(covariance))
    normals = np.random.default_rng(0).normal(size=(2, 20_000))
    x, log_ratio, own = CutGaussian.of(box, parabola).carry(box, jnp.asarray(normals))
    log_weights = stats.multivariate_normal(centre, covariance).logpdf(x)
    assert np.ptp(log_weights - own) < 1e-6
    log_weights -= stats.norm.logpdf(normals).sum(0) + np.asarray(log_ratio)
    ends = np.sort(np.sign(centre[0]) * (np.array([0, 1]) - centre[0]) / 0.1)
    mass = special.logsumexp(special.log_ndtr(ends), b=[-1, 1])
    assert np.all((x[:, 0] > -1e-6) & (x[:, 0] < 1 + 1e-6))
    assert special.logsumexp(log_weights) - np.log(20_000) == pytest.approx(mass, abs=0.02)


def test_a_box_gives_back_its_quantiles_to_the_last_digits():
    x = np.r_[np.geomspace(1e-15, 0.5, 50), 1 - np.geomspace(1e-15, 0.5, 50)][:, None]
    z = Box(jnp.array([True])).z(jnp.asarray(x))
    np.testing.assert_allclose(special.ndtr(z), x, 1e-11, 1e-15)


def test_a_row_too_far_from_the_pilots_for_float32_is_left_to_another_way():
    model, rows, _ = drawn([20, 0, 0, 0], [(1, 3), (0, 2)], 50, 2)
    problem = as_problem(model, rows, NOISE)
    observed = np.array(problem.data.observe(problem.full_view()))
    way = one_gaussian(problem, observed)
    observed[7] += 1e4 * (-1) ** np.arange(40) * np.sin(np.pi * TIMES) ** 8  # which no fit can feel
    assert np.flatnonzero(way(observed, np.arange(50))[1]).tolist() == [7]


def test_only_rows_that_scatter_widely_lie_apart():
    noise = np.random.default_rng(0).normal(size=(128, 300))
    signal = np.random.default_rng(1).normal(size=(128, 3)) @ np.eye(3, 300)
    assert [lie_apart(noise + scale * signal, 3) for scale in (0, 2, 30)] == [0, 0, 1]


@pytest.mark.slow
def test_compare_takes_it_with_two_round_trips_for_each_chunk_and_no_bank(monkeypatch):
    model, rows, truths = drawn([40, 0, 0, 0], [(1, 3), (0, 2)], 640)
    sent = []

    def counted(function, arrays, size, *rest):
        return chunks.map_chunks(
            lambda *own: sent.append(size) or function(*own), arrays, size, *rest
        )

    monkeypatch.setattr("moped_jax.engine.batches.by_gaussians.map_chunks", counted)
    monkeypatch.delattr(banks, "fit_bank_proposal")
    monkeypatch.delattr(batch, "by_stages")
    result = mj.compare(model, rows, NOISE, key=KEY)
    misses = result.log_evidence["model"][:200] - truths
    assert result.reliable.all() and np.sqrt(np.mean(misses**2)) < 0.005
    assert set(sent) == {128} and len(sent) <= 2 * (640 / 128 + 1) + 2


@pytest.mark.slow
@pytest.mark.calibration
def test_dense_noise_gets_summaries_that_hold_the_whole_prior():
    times = np.linspace(0, 1, 200)
    covariance = np.eye(200) + 0.3 * np.exp(-np.abs(np.subtract.outer(times, times)) / 0.02)
    prior = {"u": dist.Uniform(20, 200), "v": dist.Uniform(0, 3)}
    model = mj.Model(lambda p: p["u"] * jnp.exp(-p["v"] * times), prior)
    noise, rng = mj.DenseNoise(covariance), np.random.default_rng(0)
    u, v = rng.uniform([20, 0], [200, 3], (200, 2)).T[..., None]
    rows = u * np.exp(-v * times) + noise.sample(KEY, (200,))
    result, full = (
        mj.compare(model, rows, noise, key=KEY, compression=c) for c in ("auto", "none")
    )
    assert result.compression.size < 16 and result.reliable.all()
    np.testing.assert_allclose(result.log_evidence["model"], full.log_evidence["model"], atol=0.02)
