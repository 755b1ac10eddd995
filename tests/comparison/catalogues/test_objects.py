"""Every kind of object against its own closed form or grid."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import stats

import moped_jax as mj
from moped_jax.comparison.catalogues import lines
from moped_jax.core.catalogues import groups
from tests.catalogues import (
    DECAY,
    LINE,
    STEPS,
    assert_right,
    catalogue_of,
    curves,
    log_mean_exp,
    of_decay,
    of_line,
    of_linear,
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:No model fits")]
KEY = jax.random.key(0)
RNG = np.random.default_rng(1)
T = np.linspace(0, 1, 6)
MASK = np.array([[0, 0, 0, 0, 0, 0], [1, 0, 0, 1, 0, 0], [0, 1, 1, 1, 1, 0]], bool)
Y = RNG.normal(size=(3, 6))
LEVEL = {"a": dist.Uniform(0, 4)}


def compare(model, *data, **settings):
    return mj.compare(model, *data, key=KEY, **settings)


def covariance(t, scale):
    return scale * (np.eye(len(t)) + np.exp(-5 * np.abs(t - t[:, None])))


COVARIANCES = np.array([covariance(T, scale) for scale in (0.5, 1, 2)])
NOISES = {
    "a matrix for each": (lambda: mj.DenseNoise(COVARIANCES), COVARIANCES),
    "a list": (lambda: [mj.PrecisionNoise(np.linalg.inv(c)) for c in COVARIANCES], COVARIANCES),
    "one matrix": (lambda: mj.DenseNoise(COVARIANCES[0]), COVARIANCES[[0, 0, 0]]),
    "one sigma for each": (
        lambda: mj.DiagonalNoise(sigma=[1, 2, 3]),
        np.eye(6) * np.c_[[1, 4, 9]][..., None],
    ),
    "one sigma for all": (lambda: mj.DiagonalNoise(sigma=1 + T), [np.diag((1 + T) ** 2)] * 3),
}


@pytest.mark.parametrize("noise", NOISES)
def test_masked_points_are_left_out_of_any_noise(noise):
    made, matrices = NOISES[noise]
    data = np.ma.array(np.where(MASK, np.nan, Y), mask=MASK)
    result = compare(LINE, mj.Catalogue(data, made(), {"t": T}))
    truth = [
        of_linear(np.c_[T**0, T][kept], y[kept], c[kept][:, kept])
        for y, c, kept in zip(Y, matrices, ~MASK, strict=True)
    ]
    np.testing.assert_allclose(result.log_evidence["model"], truth, atol=1e-9)


def test_objects_of_different_lengths_may_each_have_a_covariance():
    times, data, _ = curves([2, 7, 4])
    noise = [mj.DenseNoise(covariance(t, 0.3)) for t in times]
    truth = [
        of_linear(np.c_[t**0, t], y, covariance(t, 0.3)) for t, y in zip(times, data, strict=True)
    ]
    assert_right(compare(LINE, mj.Catalogue(data, noise, {"t": times})), "model", truth)


@pytest.mark.parametrize("form", [(6,), (2, 3)])
def test_a_sigma_for_each_row_needs_no_catalogue_and_a_cube_keeps_its_shape(form):
    data, sigma = RNG.normal(size=(2, 4, 6)), RNG.uniform(1, 2, (2, 4, 6))
    model = mj.Model(lambda p: (p["a"] + p["b"] * T).reshape(form), LINE.prior)
    result = compare(
        model, data.reshape(2, 4, *form), mj.DiagonalNoise(sigma=sigma.reshape(2, 4, *form))
    )
    assert_right(
        result, "model", of_line([T] * 8, data.reshape(8, 6), sigma.reshape(8, 6)).reshape(2, 4)
    )
    assert (
        result.to_pandas().loc[(1, 2), "model_log_evidence"] == result.log_evidence["model"][1, 2]
    )
    assert result.posterior("model", (1, -2)).mean() == result.posterior("model", (1, 2)).mean()


TOGETHER = {
    "a mean": lambda t: t - t.mean(),
    "a length": lambda t: t / len(t),
    "a least step": lambda t: t + (t[1:] - t[:-1]).min(),
    "the first and the largest": lambda t: (t - t[0]) / t.max(),
}


@pytest.mark.parametrize("kind", TOGETHER)
def test_a_function_that_would_notice_padding_gets_none(kind):
    times, data, sigma = curves([3, 8, 3])
    model = mj.Model(lambda p, x: p["a"] + p["b"] * TOGETHER[kind](x["t"]), LINE.prior)
    result = compare(model, catalogue_of(times, data, sigma))
    assert_right(result, "model", of_line(list(map(TOGETHER[kind], times)), data, sigma))
    assert ("each of 2 lengths" in str(result)) == (kind != "the first and the largest")


def test_points_whose_covariates_are_missing_too_are_hidden_from_the_model():
    times = np.where(MASK, np.nan, T)
    model = mj.Model(lambda p, x: p["a"] + p["b"] * (x["t"] - x["t"].min()), LINE.prior)
    result = compare(
        model, mj.Catalogue(np.ma.array(Y, mask=MASK), mj.DiagonalNoise(sigma=1 + T), {"t": times})
    )
    own = [(T[k] - T[k].min(), y[k], 1 + T[k]) for y, k in zip(Y, ~MASK, strict=True)]
    assert_right(result, "model", of_line(*zip(*own, strict=True)))


def test_groups_of_lengths_give_each_object_its_own_figure(monkeypatch):
    monkeypatch.setattr(groups, "_WORTH_A_GROUP", 20)
    own = curves([3, 30, 4, 25, 2, 1])
    assert_right(compare(LINE, catalogue_of(*own)), "model", of_line(*own))


def test_each_object_may_have_a_prior_of_its_own():
    times, data, sigma = curves([3, 5, 4, 2])
    centres, widths = np.array([0.0, 2, -1, 0]), np.array([0.1, 1, 3, -1])
    table = {"t": np.concatenate(times), "y": np.concatenate(data), "e": np.concatenate(sigma)}
    table |= {
        k: x.repeat([3, 5, 4, 2])
        for k, x in {"id": np.arange(4), "z": centres, "dz": widths}.items()
    }
    model = mj.Model(
        lambda p, x: p["z"] * x["t"],
        {"z": lambda p, x: dist.Normal(x["z"], x["dz"])},
        fiducial={"z": 0.0},
        derived={"pull": lambda p, x: (p["z"] - x["z"][0]) / x["dz"][0]},
    )
    with pytest.warns(mj.ReliabilityWarning, match="object 3, because of a prior with invalid"):
        result = compare(model, mj.Catalogue.from_table(table, by="id", data="y", sigma="e"))
    for i, (t, y, s) in enumerate(zip(times[:3], data, sigma, strict=False)):
        truth = of_linear(t[:, None], y - centres[i] * t, np.diag(s**2), widths[i])
        assert result.log_evidence["model"][i] == pytest.approx(truth, abs=0.03)
        own = result.posterior("model", i)
        np.testing.assert_allclose(own["pull"], (own["z"] - centres[i]) / widths[i], atol=1e-9)
    assert result.status["model"].tolist() == [0, 0, 0, mj.Status.UNUSABLE]


@pytest.mark.parametrize("wrap", [jax.jit, functools.partial])
def test_a_wrapped_function_gets_its_covariates_and_unread_ones_may_be_missing(wrap):
    covariates = pd.DataFrame({"shift": [0.0, 1, 2], "z": np.nan, "name": list("abc")})
    model = mj.Model(wrap(lambda p, x: p["a"] + p["b"] * (T + x["shift"])), LINE.prior)
    catalogue = mj.Catalogue(Y, mj.DiagonalNoise(sigma=1 + T), covariates)
    truth = of_line([T, T + 1, T + 2], Y, [1 + T] * 3)
    assert_right(compare(model, catalogue), "model", truth)
    traced = jax.jit(lambda own: mj.evidence(model, own, key=KEY).log_evidence)(catalogue)
    np.testing.assert_allclose(traced, truth)


def upper_limits(p, y, x):
    return jnp.where(
        x["limit"], norm.logcdf(y, p["a"] * x["t"]), norm.logpdf(y, p["a"] * x["t"])
    ).sum()


def pooled(p, y, x):
    return norm.logpdf(y.mean(), p["a"] * x["t"].mean())


LIKELIHOODS = {
    "counts": (
        mj.poisson_model(lambda p, x: p["a"] * x["t"], LEVEL),
        lambda a, t, y: stats.poisson.logpmf(y, a * t).sum(1),
    ),
    "upper limits": (
        mj.LikelihoodModel(upper_limits, LEVEL),
        lambda a, t, y: np.where(
            y > 2, stats.norm.logcdf(y, a * t), stats.norm.logpdf(y, a * t)
        ).sum(1),
    ),
    "correlated scatter": (
        mj.gaussian_model(lambda p: 1.0, lambda p, x: jnp.diag(x["t"]) + p["a"], LEVEL),
        lambda a, t, y: np.array(
            [stats.multivariate_normal(1 + 0 * y, np.diag(t) + v).logpdf(y) for v in a]
        ),
    ),
    "no sum over points": (
        mj.LikelihoodModel(pooled, LEVEL),
        lambda a, t, y: stats.norm.logpdf(y.mean(), a * t.mean()),
    ),
}


@pytest.mark.slow(cases=2)
@pytest.mark.parametrize("kind", LIKELIHOODS)
def test_other_likelihoods_leave_out_masked_points(kind):
    model, log_likelihood = LIKELIHOODS[kind]
    exposure = np.random.default_rng(2).uniform(0.5, 2, (3, 6))
    counts = np.random.default_rng(3).poisson(2 * exposure)
    catalogue = mj.Catalogue(
        np.ma.array(counts, mask=MASK), None, {"t": exposure, "limit": counts > 2}
    )
    own = zip(exposure, counts, ~MASK, strict=True)
    truth = [log_mean_exp(log_likelihood(4 * STEPS[:, None], t[k], y[k])) for t, y, k in own]
    result = compare(model, catalogue)
    assert_right(result, "model", truth)
    assert result.fit is None and "untested" in str(result)


def test_a_likelihood_with_arrays_of_its_own_cannot_lose_points():
    model = mj.LikelihoodModel(lambda p, y: norm.logpdf(y, p["a"] * T).sum(), LEVEL)
    with pytest.raises(
        ValueError, match="pass it all that has a value for each point as covariates"
    ):
        compare(model, mj.Catalogue(np.ma.array(Y, mask=MASK)))


def spectra():
    """Means that are a fixed matrix times three functions of one parameter."""
    rng = np.random.default_rng(4)
    templates, sigma = rng.normal(size=(400, 3)), rng.uniform(5, 10, (6, 400))
    model = mj.Model(lambda p: templates @ jnp.sin(p["a"] * np.array([0.2, 0.5, 0.9])), LEVEL)
    means = np.sin(4 * STEPS[:, None] * [0.2, 0.5, 0.9]) @ templates.T
    data = np.ma.array(rng.normal(means[50::100], sigma), mask=rng.uniform(size=sigma.shape) < 0.1)
    truth = [
        log_mean_exp(stats.norm.logpdf(y.data, means, s)[:, ~y.mask].sum(1))
        for y, s in zip(data, sigma, strict=True)
    ]
    return model, mj.Catalogue(data, mj.DiagonalNoise(sigma=sigma)), truth


def test_long_spectra_are_compressed_with_nothing_lost():
    model, catalogue, truth = spectra()
    assert_right(result := compare(model, catalogue), "model", truth)
    assert "its own summaries (3 for 'model')" in str(result)
    assert np.all(np.abs(result.fit.chi_squared / result.fit.degrees_of_freedom - 1) < 0.3)


@pytest.mark.calibration
def test_an_object_whose_compression_fails_is_done_again_in_full(monkeypatch):
    from moped_jax.core.catalogues import objects

    def spoilt(*arguments, right=objects._projection):
        own = right(*arguments)
        return type(own)(own.weights[1:], own.origin, own.basis[1:], own.noise)

    monkeypatch.setattr(objects, "_projection", spoilt)
    model, catalogue, truth = spectra()
    assert_right(compare(model, catalogue), "model", truth)


@pytest.mark.calibration
@pytest.mark.parametrize("method", [mj.SMC(), mj.Importance(tolerance=0.003)], ids=repr)
def test_the_users_integrator_serves_each_object(method):
    own = curves([4, 9, 6])
    result = compare(DECAY, catalogue_of(*own), method=method)
    assert_right(result, "model", of_decay(*own))
    assert set(result.method["model"]) == {type(method).__name__}


@pytest.mark.calibration
def test_a_constraint_may_differ_between_objects():
    tops = np.array([1.0, 3.0, 2.0])
    model = mj.Model(lambda p: p["a"] * T, LEVEL, constraint=lambda p, x: p["a"] < x["top"])
    result = compare(model, mj.Catalogue(Y, mj.DiagonalNoise(sigma=1 + T), {"top": tops}))
    own = zip(Y, tops, strict=True)
    truth = [
        log_mean_exp(stats.norm.logpdf(y, top * STEPS[:, None] * T, 1 + T).sum(1)) for y, top in own
    ]
    assert_right(result, "model", truth)
    with pytest.raises(ValueError, match="has a `constraint`"):
        result.population("model")


@pytest.mark.calibration
def test_float32_is_right_or_flagged():
    times, data, sigma = curves([5, 9, 7, 6])
    data[3], offsets = data[3] + 1e7, np.array([0, 0, 0, 1e7])
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        prior = {"a": dist.Uniform(0, 3), "k": dist.Uniform(0, 5)}
        model = mj.Model(lambda p, x: DECAY.mean(p, x) + x["offset"], prior)
        noise = mj.DiagonalNoise(sigma=sigma)
        result = compare(model, mj.Catalogue(data, noise, {"t": times, "offset": offsets}))
    np.testing.assert_allclose(
        result.log_evidence["model"][:3], of_decay(times, data, sigma)[:3], atol=0.06
    )
    assert result.reliable.tolist() == [True, True, True, False]
    assert result.status["model"][3] & mj.Status.ROUNDING


def test_the_quantiles_are_those_of_the_weights():
    values, weights = np.arange(100.0)[::-1], np.log(np.r_[np.full(50, 3.0), np.ones(50)])
    assert lines._quantiles(values[None, :, None], weights[None]).tolist() == [[[31, 66, 89]]]
