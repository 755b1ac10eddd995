import dataclasses
import functools
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import moped_jax as mj
from moped_jax.posterior import with_bounds

KEY = jax.random.key(0)
EXPORTS = {
    "getdist": mj.to_getdist,
    "arviz": functools.partial(mj.to_arviz, key=KEY),
    "anesthetic": mj.to_anesthetic,
}


@pytest.fixture(scope="module")
def posterior():
    """Standard normal samples, with weights that move the mean of "dark energy" to 1."""
    points = np.random.default_rng(0).normal(size=(8000, 3))
    log_weights = np.where(np.arange(8000) < 10, -np.inf, points[:, 0])
    samples = {"dark energy": points[:, 0], "b": points[:, 1:] + np.array([10, 20])}
    return mj.Posterior(samples, jax.nn.log_softmax(log_weights), points, tuple(samples))


def test_getdist_finds_the_weighted_means_and_takes_its_own_options(posterior):
    pytest.importorskip("getdist")
    samples = mj.to_getdist(posterior, ranges={"dark_energy": (-9, 9)})
    assert samples.getParamNames().list() == ["dark_energy", "b[0]", "b[1]"]
    np.testing.assert_allclose(samples.getMeans(), np.hstack(list(posterior.mean().values())))
    assert samples.getUpper("dark_energy") == 9
    limit = samples.getMargeStats().parWithName("b[1]").limits[0]
    assert (limit.lower, limit.upper) == pytest.approx((19, 21), abs=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_gets_as_many_draws_as_effective_samples_and_keeps_vectors(posterior):
    arviz = pytest.importorskip("arviz")
    exported = mj.to_arviz(posterior, key=KEY)
    assert exported.posterior["b"].shape == (1, round(float(posterior.effective_size)), 2)
    means = arviz.summary(exported, kind="stats")["mean"].astype(float)
    np.testing.assert_allclose(means[["dark energy", "b[0]", "b[1]"]], [1, 10, 20], atol=0.1)
    assert mj.to_arviz(posterior, key=KEY, draws=7).posterior["dark energy"].shape == (1, 7)


def test_anesthetic_finds_the_weighted_means_and_spreads(posterior):
    pytest.importorskip("anesthetic")
    samples = mj.to_anesthetic(posterior)
    assert list(samples.columns) == ["dark energy", "b[0]", "b[1]"]
    np.testing.assert_allclose(samples.mean(), np.hstack(list(posterior.mean().values())))
    np.testing.assert_allclose(samples.std(), np.hstack(list(posterior.std().values())), rtol=1e-3)


@pytest.mark.parametrize("library", EXPORTS)
def test_a_missing_library_is_named_with_its_install_command(library, posterior, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=f"pip install {library}"):
        EXPORTS[library](posterior)


@pytest.mark.parametrize("library", EXPORTS)
def test_only_one_posterior_with_parameters_is_exported(library, posterior):
    with pytest.raises(TypeError, match=r"result\.posterior"):
        EXPORTS[library]({"a": [1.0]})
    with pytest.raises(ValueError, match="batch"):
        EXPORTS[library](jax.tree.map(lambda x: x[None], posterior))
    with pytest.raises(ValueError, match="no parameters"):
        EXPORTS[library](dataclasses.replace(posterior, samples={}, names=()))


@pytest.mark.slow
def test_an_upper_limit_reaches_getdist_as_one_whatever_the_priors_numbers(compilations):
    pytest.importorskip("getdist")
    noise = mj.DiagonalNoise(sigma=np.ones(1))

    def posterior(low):
        model = mj.Model(lambda p: p["m nu"] * np.ones(1), {"m nu": dist.Uniform(low, 20.0)})
        return mj.evidence(model, np.array([low]), noise, key=KEY).posterior

    posterior(0.0)
    with compilations() as compiled:
        samples = mj.to_getdist(posterior(1.0))
    limit = samples.getMargeStats().parWithName("m_nu").limits[1]
    assert limit.onetail_upper and not compiled
    assert limit.upper == pytest.approx(stats.halfnorm.ppf(0.95, 1), abs=0.05)


def test_getdist_gets_each_bound_that_holds_unless_given_another(posterior, tmp_path):
    getdist = pytest.importorskip("getdist")
    bounds = {"dark energy": (-8, 8), "b": (np.array([0, 20]), np.array([np.inf, 40]))}
    bounded = jax.tree.map(lambda x: x[np.arange(10, 8000, 2)], with_bounds(posterior, bounds))
    options = {"names": [*"xyz"], "labels": ["a\nb", "c", "d"], "ranges": {"x": (-9, None)}}
    mj.to_getdist(bounded, **options).saveAsText(str(tmp_path / "chain"))
    samples = getdist.loadMCSamples(str(tmp_path / "chain"), no_cache=True)
    found = {k: (samples.getLower(k), samples.getUpper(k)) for k in samples.getParamNames().list()}
    assert found == {"x": (-9, None), "y": (0, None), "z": (None, 40)}
