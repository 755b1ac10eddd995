"""Fixed values, conditional priors, constraints and derived parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import moped_jax as mj
from moped_jax.core.problem import as_problem
from moped_jax.models.layout import Layout
from moped_jax.studies.truth import as_truth

KEY = jax.random.key(0)
BOX = {"a": dist.Uniform(-3, 1), "b": dist.Uniform(-3, 2)}
SIGMA = np.array([0.3, 0.8])
NOISE, DATA = mj.DiagonalNoise(sigma=SIGMA), np.array([-0.5, 0.4])


def both(p):
    return jnp.stack([p["a"], p["b"]])


def between(low, high, fiducial=None):
    """The box, where a + b lies between two values. Every such model is one program."""
    low, high = np.array([low]), np.array([high])
    return mj.Model(
        both, BOX, fiducial, constraint=lambda p: (low < p["a"] + p["b"]) & (p["a"] + p["b"] < high)
    )


def truth_between(low, high, data=DATA):
    a = np.linspace(-3, 1, 400_001)
    bottom, top = (np.clip(bound - a, -3, 2) for bound in (low, high))
    inner = np.diff(stats.norm.cdf([bottom, top], data[1], SIGMA[1]), axis=0)[0]
    return np.log(
        np.trapezoid(stats.norm.pdf(a, data[0], SIGMA[0]) * inner) / np.trapezoid(top - bottom)
    )


def assert_right(result, truth, most=0.02):
    miss, error = result.log_evidence["model"] - truth, result.log_evidence_error["model"]
    assert np.all(result.reliable) and np.all(np.abs(miss) < 4 * error) and np.all(error < most)


@pytest.mark.slow(cases=1)
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("low", "high", "data"),
    [(-9, 0, DATA), (2.8, 9, [0.8, 1.7]), (-0.0025, 0.0025, DATA)],
    ids=["most of the box", "a thousandth in a corner", "a thousandth in a slab"],
)
def test_a_constrained_prior_is_normalised(low, high, data):
    result = mj.compare(between(low * 1.0, high * 1.0), data, NOISE, key=KEY, compression="none")
    assert_right(result, truth_between(low, high, data))
    columns, _ = result.posterior("model").columns()
    assert np.all((low < columns["a"] + columns["b"]) & (columns["a"] + columns["b"] < high))
    assert result.invalid_share["model"] == 0


@pytest.mark.slow
@pytest.mark.calibration
def test_a_batch_and_a_study_keep_to_the_constraint(tmp_path):
    rows = DATA + SIGMA * np.random.default_rng(0).normal(size=(20, 2))
    result = mj.compare(between(-9.0, 0.0), rows, NOISE, key=KEY, compression="none")
    assert_right(result, [truth_between(-9, 0, row) for row in rows])
    assert result.invalid_share["model"] == 0

    options = {"realisations": 300, "key": KEY, "compression": "moped", "checkpoint": tmp_path}
    drawn = mj.study(between(-9.0, 0.0), "model", NOISE, **options).parameters
    box = np.random.default_rng(0).uniform([-3, -3], [1, 2], (20000, 2)).sum(1)
    assert stats.ks_2samp(drawn["a"] + drawn["b"], box[box < 0]).pvalue > 1e-3
    for other in (between(-9.0, 0.05), mj.Model(both, BOX)):
        with pytest.raises(ValueError, match="priors in 'model'"):
            mj.study(other, between(-9.0, 0.0), NOISE, **options)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_error_of_the_normalisation_is_true_and_in_the_total():
    regions = [
        between(low, low + 0.1).traced("m", Layout.vector(2)).prior.region
        for low in np.linspace(-2, -1.1, 12)
    ]
    pulls = [(region.log_share - np.log(0.1 / 5)) / region.error for region in regions]
    assert 0.5 < np.sqrt(np.mean(np.square(pulls))) < 1.6
    flat = mj.DiagonalNoise(sigma=[1e3, 1e3])
    result = mj.compare(between(-2.0, -1.9), DATA, flat, key=KEY, compression="none")
    assert result.log_evidence_error["model"] >= regions[0].error > 1e-3


@pytest.mark.slow
@pytest.mark.calibration
def test_a_constraint_leaves_the_gradient_in_the_data_and_refuses_that_in_the_prior():
    def log_evidence(data, high):
        prior = BOX | {"a": dist.Uniform(-3, high)}
        model = mj.Model(both, prior, constraint=lambda p: p["a"] + p["b"] < 0)
        return mj.evidence(model, data, NOISE, key=KEY).log_evidence

    steps = 1e-3 * np.eye(2)
    expected = [
        (truth_between(-9, 0, DATA + h) - truth_between(-9, 0, DATA - h)) / 2e-3 for h in steps
    ]
    np.testing.assert_allclose(jax.jit(jax.grad(log_evidence))(DATA, 1.0), expected, atol=0.03)
    with pytest.raises(TypeError, match="no gradient here in the arguments of a prior"):
        jax.grad(log_evidence, 1)(DATA, 1.0)


def test_other_samplers_get_the_constraint_and_its_normalisation():
    functions = mj.sampler_functions(between(-9.0, 0.0), DATA, NOISE)
    cube = stats.qmc.Sobol(2, rng=0).random(2**14)
    values = jax.vmap(lambda u: functions.log_likelihood(functions.prior_transform(u)))(cube)
    assert special.logsumexp(values) - np.log(2**14) == pytest.approx(
        truth_between(-9, 0), abs=0.01
    )
    assert functions.log_prior(np.array([0.5, 0.5])) == -np.inf


def triangle(width=1.0):
    prior = {"a": dist.Uniform(-3, 1), "b": lambda p: dist.Uniform(-3, -width * p["a"] + 1)}
    return mj.Model(
        both,
        prior,
        {"a": 0, "b": 0},
        derived={"sum": lambda p: p["a"] + p["b"], "twice": lambda p: 2 * p["sum"]},
    )


def triangle_moment(width=1.0, power=0):
    nodes, weights = special.roots_legendre(60)
    total = 0
    for a, outer in zip(-1 + 2 * nodes, 2 * weights, strict=True):
        half = (4 - width * a) / 2
        b = -3 + half * (nodes + 1)
        inner = stats.norm.pdf(b, DATA[1], SIGMA[1]) * (a + b) ** power @ weights / 2
        total += outer * stats.norm.pdf(a, DATA[0], SIGMA[0]) / 4 * inner
    return total


@pytest.mark.slow
def test_a_conditional_prior_gives_the_evidence_and_derived_parameters_join_the_posterior():
    result = mj.compare(triangle(), DATA, NOISE, key=KEY)
    assert_right(result, np.log(triangle_moment()))
    posterior = result.posterior("model")
    assert posterior.names == ("a", "b", "sum", "twice")
    assert posterior.mean()["twice"] == pytest.approx(
        2 * triangle_moment(power=1) / triangle_moment(), abs=0.02
    )
    assert mj.sampler_functions(triangle(), DATA, NOISE).log_prior(
        np.array([0.5, 0.0])
    ) == pytest.approx(-np.log(14))


@pytest.mark.slow
def test_a_conditional_prior_has_a_gradient():
    def log_evidence(width):
        return mj.evidence(triangle(width), DATA, NOISE, key=KEY).log_evidence

    expected = np.log(triangle_moment(1.001) / triangle_moment(0.999)) / 0.002
    assert jax.jit(jax.grad(log_evidence))(1.0) == pytest.approx(expected, abs=0.01)


def test_a_study_draws_from_a_conditional_prior():
    truth = as_truth(triangle(), NOISE, None, KEY)
    drawn = jax.jit(jax.vmap(truth.parameters))(jax.random.split(KEY, 2000))
    assert stats.kstest((drawn["b"] + 3) / (4 - drawn["a"]), "uniform").pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("compression", ["auto", "score"])
def test_a_fixed_value_reaches_the_mean_the_prior_and_the_gradient(compression):
    def model(b):
        return mj.Model(both, {"b": b, "a": dist.Normal(0, 2)}, {"a": 0.0})

    truth = stats.norm.logpdf(DATA, [0, 1.5], [np.hypot(2, 0.3), 0.8]).sum()
    result = mj.compare(model(1.5), DATA, NOISE, key=KEY, compression=compression)
    assert result.log_evidence["model"] == pytest.approx(truth, abs=0.005)
    assert result.posterior("model").names == ("a",) and result.compression.labels[0] == "model: a"
    if compression == "auto":
        slope = jax.grad(lambda b: mj.evidence(model(b), DATA, NOISE, key=KEY).log_evidence)(1.5)
        assert slope == pytest.approx(-1.1 / 0.64)


def test_another_fixed_value_is_the_same_program():
    first, second = (solved(BOX | {"b": b}).models["model"].function for b in (1, 2.5))
    assert first.program == second.program and second({"a": 0.0})[1] == 2.5


def solved(prior=BOX, fiducial=None, **options):
    return as_problem(mj.Model(both, prior, fiducial, **options), DATA, NOISE)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: as_problem(between(5.0, 9.0), DATA, NOISE), "keeps nothing"),
        (lambda: between(-9, 0, fiducial={"a": 0.5, "b": 0.5}), "outside the `constraint`"),
        (lambda: solved(constraint=lambda p: p["a"] + p["b"]), "must be true or false"),
        (lambda: solved(constraint=lambda p: 0 < p["a"] < 1), "`constraint` has a Python `if`"),
        (lambda: solved(constraint=lambda p: p["c"] < 1), "`constraint` looks up 'c'"),
        (lambda: solved(constraint="a < 1"), "`constraint` must be a function"),
        (lambda: solved(derived={"a": lambda p: 1}), "names that are new"),
        (lambda: solved(derived={"c": lambda p: np.sin(p["a"])}), r"`derived\['c'\]` hands a"),
        (
            lambda: solved({"a": lambda p: dist.Normal(p["b"]), "b": BOX["b"]}),
            "only on the parameters before",
        ),
        (lambda: solved(BOX | {"b": lambda p: 2 * p["a"]}), "must return a NumPyro distribution"),
        (
            lambda: solved(BOX | {"b": lambda p: dist.Normal(0, -p["a"])}),
            "invalid arguments.* at 2[45]",
        ),
        (lambda: solved(BOX | {"b": lambda p: dist.Poisson(p["a"] ** 2)}), "discrete"),
        (
            lambda: solved(BOX | {"b": lambda p: dist.VonMises(p["a"], 1)}),
            "known only by its density",
        ),
        (lambda: solved(BOX | {"b": (0, 1)}), "For bounds, write"),
        (lambda: solved(BOX | {"b": "normal"}), "must be a NumPyro distribution"),
        (lambda: solved(BOX | {"b": dist.Normal}), "must be a NumPyro distribution"),
        (lambda: solved(BOX | {"b": np.nan}), "NaN"),
        (lambda: as_truth(mj.Model(both, BOX | {"b": 1}), NOISE, {"a": 0, "b": 2}, KEY), "fixes"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
