"""Where digits run out, the answer is right or says that it may not be."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import moped_jax as mj
from moped_jax.backend.compiling import compiled
from moped_jax.core.evidence import one_target
from moped_jax.engine.target import Target
from tests.problems import TIMES, linear_model, linear_truth, unit_noise

KEY = jax.random.key(0)


@pytest.mark.slow
def test_float32_flags_an_epoch_given_as_a_julian_date():
    dates, data = 2459000 + 10 * TIMES, 5 * np.exp(-(((10 * TIMES - 4) / 0.5) ** 2))
    with jax.enable_x64(False), pytest.warns(mj.ReliabilityWarning, match="rounding"):
        prior = {"epoch": dist.Uniform(2459000, 2459010)}
        model = mj.Model(lambda p: 5 * jnp.exp(-(((dates - p["epoch"]) / 0.5) ** 2)), prior)
        assert not mj.evidence(model, data, unit_noise(), key=KEY).reliable


@pytest.mark.slow
def test_float32_flags_a_compression_made_far_from_the_data():
    with jax.enable_x64(False), pytest.warns(mj.ReliabilityWarning, match="rounding"):
        model = mj.Model(lambda p: p["a"] * TIMES, {"a": dist.Normal(0, 1e7)}, {"a": 1e7})
        assert not mj.compare(model, TIMES, unit_noise(), key=KEY, compression="moped").reliable


@pytest.mark.slow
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


DAYS = np.sort(np.random.default_rng(0).uniform(0, 60, 40))
DATES = 2460000 + DAYS


def wave(times):
    return lambda q: 4 * jnp.sin(2 * np.pi / 3.1 * times + q)


def summed(mean):
    return lambda q: jax.lax.fori_loop(0, 2, lambda _, total: total + mean(q) / 2, jnp.zeros(40))


def is_unresolved(make, family=None):
    with jax.enable_x64(False):
        mean, prior, noise = make(), {"q": dist.Normal(1, 0.05)}, unit_noise()
        data = jax.jit(mean)(1.0) + np.random.default_rng(1).normal(size=40)
        model = (family or mj.Model)(lambda p: mean(p["q"]), prior, {"q": 1.0})
        noise, compression = (None, None) if family else (noise, "moped")
        target = one_target(model, data.round() if family else data, noise, compression)[2]
        return bool(
            compiled(Target.is_unresolved)(target, np.linspace(-1e-4, 1e-4, 8, dtype="f4")[:, None])
        )


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize(
    "make",
    [
        lambda: wave(DATES),
        lambda: wave(jnp.asarray(DATES)),
        lambda: jax.jit(wave(DATES)),
        lambda: summed(lambda q: 4 * jnp.sin(1e5 * q * DAYS)),
        lambda: wave(jnp.asarray((1e9 + 100 * DAYS).astype(int))),
        lambda: lambda q: 5 * q * (jnp.asarray(DATES) - 2460000),
        lambda: lambda q: 5 * jnp.sin(q * DAYS + 2460000.1),
        lambda: lambda q: 5 * q * (jnp.asarray(DATES) % 1 < 0.4),
    ],
    ids=["array", "cut", "jit", "phase", "integers", "folded", "scalar", "step"],
)
def test_float32_flags_digits_that_the_mean_loses(make):
    assert is_unresolved(make)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: summed(wave(DAYS)),
        lambda: lambda q: q * jnp.sqrt(jnp.asarray(DATES)),
        lambda: lambda q: jnp.floor(jnp.arange(40.0) / 4) * q + (-q * jnp.asarray(DAYS)) ** 2.0,
        lambda: lambda q: jnp.where(jnp.asarray(DAYS) == DAYS[3], 9 * q, q),
    ],
    ids=["days", "insensitive", "whole numbers", "tie"],
)
def test_float32_does_not_flag_digits_that_do_not_matter(make):
    assert not is_unresolved(make)


@pytest.mark.slow
@pytest.mark.parametrize(("times", "lost"), [(DATES, True), (DAYS, False)], ids=["dates", "days"])
def test_float32_flags_digits_that_a_likelihood_loses(times, lost):
    assert is_unresolved(lambda: lambda q: 100 + 9 * wave(times)(q), mj.poisson_model) == lost


@pytest.mark.slow
@pytest.mark.calibration
def test_float32_flags_dates_with_no_parameters_in_scores_and_in_batches():
    data = 4 * np.sin(2 * np.pi / 3.1 * DATES)
    with jax.enable_x64(False), warnings.catch_warnings(action="ignore"):
        noise, fixed = unit_noise(), mj.Model(lambda p: wave(DATES)(0.0), {})
        scaled = mj.Model(lambda p: p["a"] * wave(DATES)(0.0), {"a": dist.Normal()}, {"a": 1})
        scores = {"compression": "score", "method": mj.Laplace()}
        statuses = [
            mj.evidence(fixed, data, noise, key=KEY).status,
            mj.evidence(scaled, data, noise, key=KEY, **scores).status,
            *mj.compare(scaled, [data, -data], noise, key=KEY).status["model"],
        ]
    assert all(status & mj.Status.ROUNDING for status in statuses)
