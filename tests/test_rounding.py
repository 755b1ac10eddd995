"""Where digits run out, the answer is right or says that it may not be."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import moped_jax as mj
from tests.problems import TIMES, linear_model, linear_truth, unit_noise

KEY = jax.random.key(0)


def test_float32_flags_an_epoch_given_as_a_julian_date():
    dates, data = 2459000 + 10 * TIMES, 5 * np.exp(-(((10 * TIMES - 4) / 0.5) ** 2))
    with jax.enable_x64(False), pytest.warns(mj.ReliabilityWarning, match="rounding"):
        prior = {"epoch": dist.Uniform(2459000, 2459010)}
        model = mj.Model(lambda p: 5 * jnp.exp(-(((dates - p["epoch"]) / 0.5) ** 2)), prior)
        assert not mj.evidence(model, data, unit_noise(), key=KEY).reliable


def test_float32_flags_a_compression_made_far_from_the_data():
    with jax.enable_x64(False), pytest.warns(mj.ReliabilityWarning, match="rounding"):
        model = mj.Model(lambda p: p["a"] * TIMES, {"a": dist.Normal(0, 1e7)}, {"a": 1e7})
        assert not mj.compare(model, TIMES, unit_noise(), key=KEY, compression="moped").reliable


def test_a_direction_lost_to_rounding_sends_a_linear_model_to_the_full_data():
    bend, data = np.cos(9 * TIMES), 3 * np.cos(9 * TIMES)
    model = linear_model(np.stack([np.ones(40), 1 + 2.0**-39 * bend], 1), sd=2.0**41)
    result = mj.compare(model, data, unit_noise(), key=KEY)
    # The same model in the sum and the difference of its parameters.
    reduced = np.linalg.svd(np.ones((1, 40)))[2][1:]
    truth = linear_truth(reduced @ data, np.eye(39), reduced @ bend[:, None], sd=4 / np.sqrt(2))
    truth -= 0.5 * np.log(2 * np.pi * 40 * 2 * 2.0**82)
    assert result.compression is None
    assert result.log_evidence["model"] == pytest.approx(truth, abs=0.02)
    at_bend = {"x": np.array([-3, 3]) * 2.0**39}
    study = mj.study(model, "model", unit_noise(), realisations=400, key=KEY, parameters=at_bend)
    # Noise lowers the mean of ln Z by a half for each direction that the model cannot absorb.
    assert study.log_evidence["model"].mean() == pytest.approx(truth - 19, abs=1)
