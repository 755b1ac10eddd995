import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import moped_jax as mj
from benchmarks.gauntlet import PROGRAMS
from moped_jax.core.evidence import one_target
from moped_jax.core.problem import as_problem
from moped_jax.engine import sampling
from moped_jax.engine.arrays import on_host
from moped_jax.engine.dice import Dice
from moped_jax.engine.evaluator import HostEvaluator
from moped_jax.engine.linearity import find_linear_part
from moped_jax.engine.mixture import Mixture
from moped_jax.engine.proposal import Proposal
from moped_jax.engine.relabelling import Relabelling
from moped_jax.engine.stages import FIRST
from moped_jax.engine.task import Task

T = np.linspace(0, 1, 40)
SIGMA = 0.2
NOISE = mj.DiagonalNoise(sigma=np.full(len(T), SIGMA))
DATA = 0.1 * np.exp(-2 * T) + 0.3 + SIGMA * np.random.default_rng(0).normal(size=len(T))
UNIT = dist.Uniform(0.5, 3)


def linear_part(model, noise=NOISE):
    problem = as_problem(model, DATA, noise)
    view = problem.full_view()
    evaluator = HostEvaluator(problem.target("model", view, problem.data.observe(view)))
    return find_linear_part(evaluator), evaluator, float(problem.data.constant(view))


def decay(p):
    return p["a"] * jnp.exp(-p["k"] * T) + p["c"]


@on_host()
def weighed(model, count=4096, noise=NOISE):
    """ln weights of draws with k at the middle of its prior, which comes first."""
    linear, evaluator, constant = linear_part(model, noise)
    cube = np.random.default_rng(1).random((count, 2))
    positions, log_factor, due = linear.drawn(evaluator, np.zeros((count, 3)), cube)
    values = evaluator.log_likelihood(positions)
    np.testing.assert_allclose(values, due, rtol=1e-4, atol=0.01)
    assert linear.others.tolist() == [0]
    return values + log_factor + constant


@pytest.mark.parametrize(
    "mean, others",
    [
        (lambda v: v[0] * jnp.exp(-v[1] * T) + v[2] * T + v[3], [1]),
        (lambda v: v[0] * (v[1] + v[2] * T + v[3] * T**2), [0]),
        (lambda v: v[0] ** 2 + jnp.abs(v[1] - 1.7) * T + v[2] * jnp.exp(-v[3] * T), [0, 1, 3]),
    ],
)
def test_linear_entries_of_a_vector_are_told_from_the_others(mean, others):
    model = mj.Model(lambda p: mean(p["v"]), {"v": UNIT.expand([4])})
    assert linear_part(model)[0].others.tolist() == others


@pytest.mark.parametrize("as_likelihood", [False, True])
def test_with_gaussian_priors_every_draw_weighs_the_exact_integral(as_likelihood):
    prior = {"k": UNIT, "a": lambda p: dist.Normal(1, p["k"]), "c": dist.Normal(0, 50)}
    model = mj.gaussian_model(decay, SIGMA**2, prior) if as_likelihood else mj.Model(decay, prior)
    shape = np.exp(-1.75 * T)
    covariance = SIGMA**2 * np.eye(len(T)) + 1.75**2 * np.outer(shape, shape) + 50**2
    truth = stats.multivariate_normal(shape, covariance).logpdf(DATA)
    found = weighed(model, 16, None if as_likelihood else NOISE)
    np.testing.assert_allclose(found, truth, atol=1e-6)


@pytest.mark.parametrize(
    "prior, peer",
    [
        (dist.Uniform(0.4, 900), stats.uniform(0.4, 899.6)),
        (dist.LogUniform(1e-8, 10), stats.loguniform(1e-8, 10)),
        (dist.HalfCauchy(0.01), stats.halfcauchy(0, 0.01)),
    ],
)
def test_other_priors_are_made_up_for_by_the_weights(prior, peer):
    log_weights = weighed(mj.Model(decay, {"k": UNIT, "a": prior, "c": dist.Normal(0, 1)}))
    a = peer.ppf((np.arange(200_000) + 0.5) / 200_000)[:, None]
    given_a = stats.multivariate_normal(cov=SIGMA**2 * np.eye(len(T)) + 1)
    truth = special.logsumexp(given_a.logpdf(DATA - a * np.exp(-1.75 * T)), b=1 / len(a))
    ratios = np.exp(log_weights - truth)
    assert ratios.std() < 1
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / len(ratios) ** 0.5 + 2e-3


def test_a_mean_that_is_linear_only_where_it_was_tried_is_caught():
    def dented(p):
        return decay(p) + 0.05 * jnp.maximum(1 - ((p["c"] - 0.3) / 0.05) ** 2, 0)

    model = mj.Model(dented, {"k": UNIT, "a": dist.Normal(0, 1), "c": dist.Normal(0, 5000)})
    linear, evaluator, _ = linear_part(model)
    task = Task.plain(evaluator, FIRST, 8192, 0.02)._replace(linear=linear)
    dice, proposal = Dice.of(jax.random.key(0), np), Proposal(Mixture.broad(np, 8, 1))
    with on_host():
        block = sampling.weighed(task, Relabelling.none(np, 3), proposal, dice.cube(64, 4), dice)
    assert len(linear.axes) == 2 and block.is_misfit


def test_a_broad_mode_that_rules_over_much_of_the_prior_makes_no_parameter_linear():
    problem = {program.name: program for program in PROGRAMS}["many_modes-2-100"].problem(100)
    target = one_target(problem.model, problem.data, None, None)[2]
    assert find_linear_part(HostEvaluator(target)).axes == ()
