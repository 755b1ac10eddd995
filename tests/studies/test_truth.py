import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import moped_jax as mj
from moped_jax.backend.compiling import compiled
from moped_jax.models.layout import Layout
from moped_jax.studies.truth import Truth, as_truth, own_sampler
from tests.priors.maps.test_densities import Bell
from tests.problems import TIMES, linear_truth, unit_noise

KEY = jax.random.key(0)


@compiled
def drawn(truth, key):
    return jax.vmap(truth.parameters)(jax.random.split(key, 2000))


def test_priors_that_numpyro_cannot_sample_alone_are_drawn_from_their_maps(monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorflow_probability.substrates.jax.math", None)
    cut = dist.TruncatedDistribution(dist.StudentT(3.0, 1.0, 2.0), low=0.0, high=9.0)
    model = mj.Model(lambda p: p["a"] * TIMES, {"a": cut})
    uncut = stats.t(3, 1, 2)
    assert own_sampler(cut, KEY) is None
    levels = uncut.cdf(drawn(as_truth(model, unit_noise(), None, KEY), KEY)["a"])
    assert (
        stats.kstest(levels, stats.uniform(uncut.cdf(0), np.ptp(uncut.cdf([0, 9]))).cdf)[1] > 1e-3
    )


def test_a_masked_prior_is_drawn_as_numpyro_draws_it():
    masked = dist.Normal(np.arange(2.0), 1).mask(np.array([True, True]))
    truth = as_truth(mj.Model(lambda p: p["a"][0] * TIMES, {"a": masked}), unit_noise(), None, KEY)
    expected = masked.sample(jax.random.split(KEY, 1)[0])
    np.testing.assert_allclose(compiled(Truth.parameters)(truth, KEY)["a"], expected, 1e-12)


@pytest.mark.slow
@pytest.mark.calibration
def test_a_users_prior_and_an_unrewritten_mean_last_through_a_fit_and_a_study(tmp_path):
    def model(width):
        return mj.Model(lambda p: p["a"] * TIMES, {"a": Bell(width)}, rewrite=False)

    fitted = mj.fit_fiducial(model(2.0), TIMES, unit_noise(), key=KEY)
    assert fitted.fiducial["a"] == pytest.approx(1, abs=0.002)
    assert fitted.prior["a"].width == 2 and not fitted.traced("m", Layout.vector(40)).is_linear

    options = {"realisations": 400, "key": KEY, "compression": "moped", "checkpoint": tmp_path}
    study = mj.study(model(2.0), "model", unit_noise(), **options)
    assert stats.kstest(study.parameters["a"], stats.norm(0, 2).cdf).pvalue > 1e-3
    # The data follow the evidence itself, so ln Z is its peak less half a chi-squared(40).
    peak = linear_truth(np.zeros(40), np.eye(40), TIMES[:, None], sd=2.0)
    assert stats.kstest(2 * (peak - study.log_evidence["model"]), stats.chi2(40).cdf).pvalue > 1e-3
    with pytest.raises(ValueError, match="priors in 'model'"):
        mj.study(model(2.001), model(2.0), unit_noise(), **options)


@pytest.mark.parametrize(("epoch", "lost"), [(2460000, True), (0, False)])
def test_float32_flags_digits_that_only_the_truth_loses(epoch, lost):
    times = epoch + 9 * TIMES
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        truth = mj.Model(lambda p: 4 * jnp.sin(2 * jnp.asarray(times)), {})
        nothing = mj.Model(lambda p: jnp.zeros(40), {})
        study = mj.study(nothing, truth, unit_noise(), realisations=2, key=KEY, compression="none")
    assert list(study.status["model"]) == [lost * mj.Status.ROUNDING] * 2
