import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import moped_jax as mj
from benchmarks.gauntlet.truths import log_normal
from moped_jax.analysis.experiment import Experiment
from moped_jax.analysis.parts import separated
from tests import slow_codes

pytestmark = pytest.mark.filterwarnings("error::moped_jax.ReliabilityWarning")
KEY, ONES, BOX = jax.random.key(0), np.ones(4), dist.Uniform(0, 1)
DATA = {"a": 0.6 + 0.2 * np.array([1, -1, 1, -1]), "b": 0.4 + 0.2 * np.array([1, 1, -1, -1])}
NOISE = dict.fromkeys(DATA, mj.DiagonalNoise(sigma=0.2 * ONES))


def mean(p):
    return {"a": p["u"] * ONES, "b": p["v"] * ONES}


def on_a_grid(log_prior, *terms):
    """ln R, ln S and d, from the log of the prior and of each likelihood at the same points."""

    def figures(log_likelihood):
        joint = log_prior + log_likelihood
        weights = special.softmax(joint)
        fit = np.sum(weights * log_likelihood)
        evidence = special.logsumexp(joint) - special.logsumexp(log_prior)
        return np.array([evidence, fit, -2 * np.sum(weights * (log_likelihood - fit) ** 2)])

    return figures(sum(terms)) - sum(map(figures, terms))


def assert_right(found, expected):
    for name, value in zip(
        ("log_ratio", "suspiciousness", "dimensionality"), expected, strict=True
    ):
        error = getattr(found, f"{name}_error")
        assert abs(getattr(found, name) - value) < 4 * error < 0.6, name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "of_a", "of_b"),
    [
        ({}, "u", "v"),
        ({"constraint": lambda p: p["u"] < p["w"]}, "uw", "v"),
        ({"constraint": lambda p: p["u"] < p["v"]}, "uv", "uv"),
        ({"v": lambda p: dist.Normal(p["u"], 1)}, "u", "uv"),
        ({"w": lambda p: dist.Normal(p["u"], 1), "constraint": lambda p: p["w"] > 0}, "uvw", "uvw"),
        ({"v": 0.5}, "u", ""),
    ],
)
def test_a_data_set_keeps_the_parameters_that_it_reads_and_those_tied_to_them(options, of_a, of_b):
    prior = {name: options.get(name, BOX) for name in "uvw"}
    fiducial = {"u": 0.2, "v": 0.5, "w": 0.7}
    model = mj.Model(mean, prior, fiducial, constraint=options.get("constraint"))
    parts = separated(Experiment(model, DATA, NOISE))
    assert ["".join(part.traced.prior.names) for part in parts] == [of_a, of_b]


@pytest.mark.slow
def test_a_constraint_alone_can_put_two_data_sets_in_tension():
    model = mj.Model(mean, {"u": BOX, "v": BOX}, constraint=lambda p: p["u"] < p["v"])
    u, v = np.meshgrid((np.arange(1500) + 0.5) / 1500, (np.arange(1501) + 0.5) / 1501)
    terms = [log_normal(DATA[k], x[..., None], 0.2).sum(-1) for k, x in (("a", u), ("b", v))]
    with pytest.warns(mj.ReliabilityWarning, match="`p_value` does not hold"):
        found = mj.tension(model, DATA, NOISE, key=KEY)
    assert_right(found, on_a_grid(np.where(u < v, 0, -np.inf), *terms))
    assert found.dimensionality < 0 and np.isnan(found.p_value)


@pytest.mark.slow
@pytest.mark.calibration
def test_poisson_counts_have_the_gamma_integrals_observed_and_simulated():
    exposures = {"a": 2 * ONES, "b": 0.5 * ONES}
    model = mj.poisson_model(
        lambda p: {k: p["rate"] * x for k, x in exposures.items()}, {"rate": dist.Gamma(2.0, 0.2)}
    )
    counts = {"a": np.array([18, 25, 22, 17]), "b": np.array([9, 6, 11, 7])}
    found = mj.tension(model, counts, key=KEY, realisations=500)
    rate = np.linspace(0.01, 60, 6000)
    terms = [stats.poisson.logpmf(counts[k], rate[:, None] * exposures[k]).sum(1) for k in counts]
    assert_right(found, on_a_grid(stats.gamma.logpdf(rate, 2, scale=5), *terms))

    def log_ratio(a, b):
        def log_moment(total, exposure):
            return special.gammaln(2 + total) - (2 + total) * np.log(0.2 + exposure)

        return log_moment(a + b, 10) + log_moment(0, 0) - log_moment(a, 8) - log_moment(b, 2)

    rng = np.random.default_rng(0)
    expected = log_ratio(*rng.poisson(np.outer([8, 2], rng.gamma(2, 5, 10**5))))
    assert stats.ks_2samp(found.simulated_log_ratio, expected).pvalue > 0.01
    place = np.mean(expected <= log_ratio(82, 33))
    assert (
        found.reliable and abs(found.simulated_p_value - place) < 3 * found.simulated_p_value_error
    )
    assert "Of 500 simulations that agree" in repr(found)


def summed(p, data):
    return sum(dist.Normal(0, p["s"]).log_prob(x).sum() for x in data.values())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gaussian", "poisson", "own"])
def test_a_likelihood_splits_into_the_density_of_each_data_set(kind):
    prior, data = {"s": BOX, "t": BOX}, {"a": np.arange(6.0).reshape(2, 3), "b": ONES}
    shapes = {"a": (2, 3), "b": (4,)}
    model = mj.LikelihoodModel(summed, prior, data_shape=shapes)
    density = stats.poisson(0.7).logpmf if kind == "poisson" else stats.norm(0, 0.7).logpdf
    if kind == "poisson":
        model = mj.poisson_model(
            lambda p: {k: jnp.full(n, p["s"]) for k, n in shapes.items()}, prior
        )
    if kind == "gaussian":
        model = mj.gaussian_model(
            lambda p: 0.0,
            lambda p: {"a": p["s"] ** 2, "b": p["s"] ** 2 * np.eye(4)},
            prior,
            data_shape=shapes,
        )
    for part in separated(Experiment(model, data, None)):
        value = part.traced.function({"s": jnp.array(0.7)}, part.problem.data.values)
        assert value == pytest.approx(density(data[part.name]).sum())


@pytest.mark.parametrize(
    ("log_likelihood", "cause"),
    [
        (lambda p, x: -jnp.sum((x["a"] - x["b"] - p["s"]) ** 2), "fails on 'a' alone"),
        (lambda p, x: -jnp.sum((sum(x.values()) - p["s"]) ** 2), "not the sum"),
        (lambda p, x: summed(p, x) - 0.1 * p["s"], "not the sum"),
        (lambda p, x: summed(p, DATA), "not the sum"),
        (lambda p, x: summed(p, x) * jnp.nan, "zero or NaN at all"),
    ],
)
def test_a_likelihood_whose_data_sets_cannot_be_told_apart_is_refused(log_likelihood, cause):
    with pytest.raises(ValueError, match=cause):
        mj.tension(mj.LikelihoodModel(log_likelihood, {"s": BOX}), DATA, key=KEY)


def test_a_likelihood_that_cannot_be_simulated_is_refused_before_the_work(monkeypatch):
    monkeypatch.delattr(Experiment, "compared")
    with pytest.raises(ValueError, match="needs a `simulate` function"):
        mj.tension(mj.LikelihoodModel(summed, {"s": BOX}), DATA, key=KEY, realisations=10)


@pytest.mark.slow
@pytest.mark.calibration
def test_the_comparisons_share_the_calls_of_a_slow_code_and_one_budget():
    code = slow_codes.Logged()
    slow = mj.external_mean(code, 60, max_calls=250)
    model = mj.Model(lambda p: dict.fromkeys("ab", slow(p)), slow_codes.prior())
    data = {"a": slow_codes.mock(), "b": slow_codes.mock(seed=1)}
    found = mj.tension(model, data, dict.fromkeys(data, slow_codes.NOISE), key=KEY)
    u, v = np.meshgrid(np.linspace(1.7, 2.3, 200), np.linspace(0.7, 1.3, 200))
    means = slow_codes.decay(u[..., None], v[..., None])
    expected = on_a_grid(0 * u, *(log_normal(x, means, 0.1).sum(-1) for x in data.values()))
    assert_right(found, expected + np.array([2 * np.log(4 / (0.6 * 200 / 199)), 0, 0]))
    assert found.reliable and found.calls == len(code.points) == len(set(code.points)) <= 250
    first, *later = (own.emulation[name] for name, own in found.comparisons.items())
    assert all(report.reused >= first.calls > report.calls for report in later)
