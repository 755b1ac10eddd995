import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm

import moped_jax as mj

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::moped_jax.ReliabilityWarning")]
KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
SIGMA = RNG.uniform(0.2, 0.8, 60)
DATA = RNG.normal(0.3, np.hypot(0.5, SIGMA))


def population_under(prior, data=DATA, sigma=SIGMA):
    model = mj.Model(lambda p: p["a"] * np.ones(1), {"a": prior})
    catalogue = mj.Catalogue(data[..., None], mj.DiagonalNoise(sigma=sigma[..., None]))
    return mj.compare(model, catalogue, key=KEY).population("model")


def truth(centre, scatter, data=DATA, sigma=SIGMA):
    return norm.logpdf(data, centre, jnp.hypot(scatter, sigma))


@pytest.fixture(scope="module")
def population():
    return population_under(dist.Uniform(-6, 6))


def test_the_evidences_under_a_new_prior_have_honest_errors(population):
    own = jax.jit(population)({"a": dist.Normal(0.3, 0.5)})
    pulls = (own.log_evidence - truth(0.3, 0.5)) / own.error
    assert own.reliable.mean() > 0.9 and np.abs(pulls).max() < 4 and np.median(own.error) < 0.05
    shrunk = (DATA / SIGMA**2 + 0.3 / 0.25) / (1 / SIGMA**2 + 4)
    np.testing.assert_allclose(own.posterior.mean()["a"], shrunk, atol=0.06)


def test_their_sum_has_two_derivatives(population):
    def total(x):
        return population({"a": dist.Normal(*x)}).log_evidence.sum()

    at = jnp.array([0.2, 0.6])
    exact = jax.hessian(lambda x: truth(*x).sum())(at)
    np.testing.assert_allclose(
        jax.jit(jax.hessian(total))(at), exact, atol=0.03 * np.abs(exact).max()
    )
    # A slope that moves the maximum by a tenth of its error.
    slopes = jax.grad(total)(at) - jax.grad(lambda x: truth(*x).sum())(at)
    assert np.all(np.abs(slopes) < 0.1 * np.sqrt(-np.diag(exact)))


def test_each_object_may_get_its_own_new_prior(population):
    own = population({"a": dist.Normal(DATA / 2, 0.7)})
    assert own.reliable.all() and np.all(
        np.abs(own.log_evidence - truth(DATA / 2, 0.7)) < 4 * own.error
    )


@pytest.mark.parametrize(
    "old",
    [dist.Uniform(-6, 6), dist.Uniform(-0.5, 1), dist.Normal(0, 0.3)],
    ids=["wide", "cut", "narrow"],
)
def test_samples_that_no_longer_serve_are_flagged(old):
    population, served = jax.jit(population_under(old)), []
    for centre, scatter in (0.3, 0.2), (0.3, 0.5), (0, 0.005), (0, 1.5), (3, 0.3), (5, 0.1):
        own = population({"a": dist.Normal(centre, scatter)})
        misses = np.abs(own.log_evidence - truth(centre, scatter))[own.reliable]
        assert np.all(misses < 4 * own.error[own.reliable]), (centre, scatter)
        served.append(own.reliable.mean())
    assert served[0] > 0.5 and served[-1] == 0


def test_an_object_without_a_figure_spoils_no_gradient():
    population = population_under(dist.Uniform(-6, 6), sigma=np.r_[0, SIGMA[1:]])
    assert population({"a": dist.Normal()}).status[0] == mj.Status.UNUSABLE
    slope = jax.grad(lambda x: jnp.nansum(population({"a": dist.Normal(x, 1)}).log_evidence))(1.0)
    np.testing.assert_allclose(slope, jax.grad(lambda x: truth(x, 1)[1:].sum())(1.0), rtol=0.02)


@pytest.mark.parametrize("shape", [(), (2, 3)])
def test_one_data_set_or_a_batch_has_a_population_too(shape):
    data = DATA[: 2 * np.prod(shape, dtype=int)].reshape(*shape, 2)
    model = mj.Model(lambda p: p["a"] + p["b"], {"a": dist.Normal(0, 2).expand([2]), "b": 0.1})
    result = mj.compare(model, data, mj.DiagonalNoise(sigma=[0.5, 0.5]), key=KEY)
    own = result.population("model")({"a": dist.Normal(0, 1)})
    assert own.log_evidence.shape == shape and own.reliable.all()
    assert np.all(np.abs(own.log_evidence - truth(0.1, 1, data, 0.5).sum(-1)) < 4 * own.error)


def test_what_cannot_be_reweighted_is_refused(population):
    for priors, words in (
        ({"b": dist.Normal()}, "any of the free parameters"),
        ({"a": 1.0}, "cannot be reweighted to a fixed value"),
        ({"a": dist.Normal(np.zeros(3))}, "does not fit"),
        ({"a": dist.Poisson(1.0)}, "discrete"),
    ):
        with pytest.raises((TypeError, ValueError), match=words):
            population(priors)
    with pytest.raises(TypeError, match="no gradient in the bounds"):
        jax.grad(lambda x: population({"a": dist.Uniform(-4, x)}).log_evidence.sum())(4.0)
