"""Searches for a period among more cycles than random starts would cover."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special

import moped_jax as mj
from benchmarks.period_problems import ONE_PLANET, Planets, Sinusoid
from moped_jax.core.problem import as_problem
from moped_jax.engine.cycles import count_cycles, may_have_cycles
from moped_jax.engine.evaluator import HostEvaluator
from tests.engine.test_walk import assert_right

KEY = jax.random.key(0)


@pytest.mark.parametrize("cycles", [30, 2000, 300_000])
def test_cycles_are_counted_along_the_frequency_alone(cycles):
    problem = as_problem(*Sinusoid(cycles, 1.0, points=60).inputs())
    view = problem.full_view()
    found = count_cycles(HostEvaluator(problem.target("model", view, problem.data.observe(view))))
    if cycles < 100:
        assert found is None
    else:
        assert found.axes == (1,) and 0.5 < found.cycles / cycles < 3


@pytest.mark.parametrize(
    "wave",
    [
        lambda x: jnp.cos(2 * np.pi * x),
        lambda x: jnp.exp(2j * np.pi * x).imag,
        lambda x: 7 * x % 7,
        lambda x: x - jnp.round(x),
    ],
)
def test_only_an_angle_that_turns_many_times_is_worth_a_count(wave):
    def is_worth(highest):
        model = mj.Model(lambda p: wave(p["f"] * np.ones(3)), {"f": dist.Uniform(1000, highest)})
        problem = as_problem(model, np.zeros(3), mj.DiagonalNoise(sigma=np.ones(3)))
        return may_have_cycles(problem.models["model"])

    assert is_worth(1100) and not is_worth(1010)


def test_evidence_scans_a_period_too():
    problem = Sinusoid(20_000, 1.5, points=60)
    result = mj.evidence(*problem.inputs(), key=KEY)
    assert result.reliable and abs(result.log_evidence - problem.truth()) < 4 * result.error


@pytest.mark.slow
@pytest.mark.optimised
def test_a_strong_a_weak_and_no_sinusoid_are_right_in_one_batch():
    problems = [Sinusoid(2000, amplitude, points=100) for amplitude in (1.2, 0.6, 0.0)]
    model, _, noise = problems[0].inputs()
    result = mj.compare(model, np.stack([own.data for own in problems]), noise, key=KEY)
    assert_right(result, np.array([own.truth() for own in problems]))
    assert result.invalid_share == {"model": 0}


@pytest.mark.slow
@pytest.mark.optimised
def test_a_transit_is_right_and_its_linear_parameters_are_in_the_posterior():
    rng = np.random.default_rng(4)
    days, sigma = np.sort(rng.uniform(0, 300, 150)), 0.3

    def shape(xp, period, phase):
        return xp.exp(-(((((days / period + phase) % 1) - 0.5) / 0.08) ** 2))

    data = 5 - 0.9 * shape(np, 0.77, 0.3) + sigma * rng.normal(size=len(days))
    prior = {"level": dist.Normal(0, 10), "depth": dist.Normal(0, 1)}
    prior |= {"period": dist.LogUniform(0.5, 50), "phase": dist.Uniform(0, 1)}
    model = mj.Model(lambda p: p["level"] - p["depth"] * shape(jnp, p["period"], p["phase"]), prior)
    result = mj.compare(model, data, mj.DiagonalNoise(sigma=np.full(150, sigma)), key=KEY)

    # The transit is so clear that a grid around it holds all of the evidence.
    periods, phases = np.meshgrid(0.77 + np.linspace(-3e-4, 3e-4, 121), np.linspace(0.2, 0.4, 101))
    dips = shape(np, periods.reshape(-1, 1), phases.reshape(-1, 1))
    design = np.stack([np.full_like(dips, 10), -dips], -1) / sigma
    precision, pull = design.mT @ design + np.eye(2), design.mT @ data / sigma
    best = np.linalg.solve(precision, pull[..., None])[..., 0]
    terms = (np.sum(best * pull, 1) - np.linalg.slogdet(precision)[1]) / 2
    terms += np.log(5e-6 * 2e-3 / periods.ravel() / np.log(100))
    nothing = -np.sum((data / sigma) ** 2) / 2 - 150 * np.log(2 * np.pi * sigma**2) / 2
    assert_right(result, special.logsumexp(terms) + nothing)
    weights, posterior = special.softmax(terms), result.posterior("model")
    variance = weights @ (best[:, 1] ** 2 + np.linalg.inv(precision)[:, 1, 1])
    depth = weights @ best[:, 1]
    assert posterior.mean()["depth"] == pytest.approx(depth, abs=0.005)
    assert posterior.std()["depth"] == pytest.approx(np.sqrt(variance - depth**2), rel=0.05)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.calibration
def test_one_planet_of_the_evidence_challenge(shared_data):
    assert_right(mj.compare(*Planets(3, 1).inputs(), key=KEY), ONE_PLANET[3], 0.007)
