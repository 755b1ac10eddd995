import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam
from scipy import integrate, special, stats

import moped_jax as mj
from moped_jax.studies.truth import as_truth, simulate_data

KEY = jax.random.key(0)
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
"""The eight schools of Rubin (1981)."""


def schools(errors, effects=None):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("schools", len(errors)):
        theta = numpyro.sample("theta", dist.Normal(mu, tau))
        numpyro.sample("effects", dist.Normal(theta, errors), obs=effects)


def assert_right(result, truth):
    miss, error = result.log_evidence["model"] - truth, result.log_evidence_error["model"]
    assert np.all(result.reliable) and np.all(np.abs(miss) < 4 * error) and np.all(error < 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("centred", [True, False])
def test_the_eight_schools_have_their_evidence(centred):
    def density(tau):
        covariance = 25 + np.diag(ERRORS**2 + tau**2)
        return stats.multivariate_normal.pdf(EFFECTS, cov=covariance) * stats.halfcauchy.pdf(
            tau, 0, 5
        )

    function = numpyro.handlers.reparam(schools, {} if centred else {"theta": LocScaleReparam(0)})
    model, data = mj.from_numpyro(function, ERRORS, effects=EFFECTS)
    result = mj.compare(model, data, key=KEY)
    assert_right(result, np.log(integrate.quad(density, 0, np.inf, epsabs=0)[0]))
    assert result.posterior("model")["theta"].shape[1:] == (8,)


DESIGN = np.vander(np.linspace(-1, 1, 15), 2)


def regression(y=None):
    precision = numpyro.sample("precision", dist.Gamma(3.0, 2.0))
    sigma = numpyro.deterministic("sigma", precision**-0.5)
    beta = numpyro.sample("beta", dist.Normal(0, 2 * sigma), sample_shape=(2,))
    numpyro.sample("y", dist.Normal(DESIGN @ beta, sigma), obs=y)


@pytest.mark.slow
def test_a_normal_gamma_regression_is_right_in_a_batch_and_simulates_its_own_data():
    exact = stats.multivariate_t(shape=2 / 3 * (np.eye(15) + 4 * DESIGN @ DESIGN.T), df=6, seed=0)
    rows = DESIGN @ [1, -0.5] + np.random.default_rng(0).normal(size=(4, 15))
    model, data = mj.from_numpyro(regression, rows[0])
    np.testing.assert_array_equal(data, rows[0])
    assert_right(mj.compare(model, rows, key=KEY, compression="none"), exact.logpdf(rows))
    drawn = simulate_data(as_truth(model, None, None, KEY), KEY, np.arange(2000))
    assert stats.ks_2samp(exact.logpdf(drawn), exact.logpdf(exact.rvs(2000))).pvalue > 1e-3


@pytest.mark.slow
def test_several_sites_labels_masks_scales_and_factors_all_count():
    def function():
        chance = numpyro.sample("chance", dist.Beta(2.0, 3.0))
        numpyro.sample("heads", dist.Binomial(10, chance), obs=np.array(7))
        with (
            numpyro.handlers.mask(mask=np.array([True, True, False])),
            numpyro.handlers.scale(scale=2.0),
        ):
            labels = dist.Categorical(jnp.stack([1 - chance, chance]))
            numpyro.sample("labels", labels, obs=np.array([1, 0, 1]))
        numpyro.factor("extra", 3 * jnp.log(chance))

    model, data = mj.from_numpyro(function)
    assert set(data) == {"heads", "labels"}
    truth = np.log(120) + special.betaln(2 + 7 + 2 + 3, 3 + 3 + 2) - special.betaln(2, 3)
    assert_right(mj.compare(model, data, key=KEY), truth)


def test_a_model_of_factors_alone_needs_no_data():
    def function():
        numpyro.factor("fit", -(numpyro.sample("x", dist.Normal()) ** 2))

    result = mj.evidence(*mj.from_numpyro(function), key=KEY, method=mj.Laplace())
    assert result.log_evidence == pytest.approx(-np.log(3) / 2)


def test_a_prior_that_is_built_on_an_observation_takes_no_other_data():
    def function():
        first = numpyro.sample("first", dist.Normal(), obs=0.5)
        numpyro.sample("second", dist.Normal(numpyro.sample("x", dist.Normal(first))), obs=2.0)

    model, data = mj.from_numpyro(function)
    assert model.log_likelihood({"x": 1.0}, data) == pytest.approx(
        stats.norm.logpdf([0.5, 1]).sum()
    )
    assert np.isnan(model.log_likelihood({"x": 1.0}, data | {"first": 0.6}))


def observing(latent):
    return lambda: numpyro.sample("y", dist.Normal(jnp.sum(latent())), obs=1.0)


def subsampled():
    with numpyro.plate("rows", 10, subsample_size=3):
        return numpyro.sample("x", dist.Normal())


def walk():
    return scan(lambda x, _: (numpyro.sample("x", dist.Normal(x)),) * 2, 0.0, None, length=3)[1]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (observing(lambda: numpyro.sample("k", dist.Bernoulli(0.5))), "'k' is discrete"),
        (
            observing(
                lambda: numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))
            ),
            "improper",
        ),
        (observing(subsampled), "subsample"),
        (observing(walk), "its own earlier values"),
        (lambda: schools(ERRORS), "no observed site"),
        ("schools", "must be a NumPyro model"),
    ],
)
def test_what_has_no_evidence_is_refused(function, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mj.from_numpyro(function)


def test_models_that_observed_different_values_are_refused():
    def regression(y, transform):
        level = numpyro.sample("level", dist.Normal(0, 3))
        numpyro.sample("y", dist.Normal(level, 1), obs=transform(y))

    y = np.array([0.5, 2.0, 3.5])
    (plain, data), (logged, _) = (mj.from_numpyro(regression, y, f) for f in (jnp.array, jnp.log))
    with pytest.raises(ValueError, match="'plain' and 'logged' observed different values"):
        mj.compare({"plain": plain, "logged": logged}, data, key=jax.random.key(0))
    with pytest.raises(TypeError, match=r"returns \(model, data\)"):
        mj.compare({"plain": (plain, data)}, data, key=jax.random.key(0))
    with pytest.raises(TypeError, match="takes no random key"):
        mj.from_numpyro(regression, jax.random.key(0), y, jnp.log)
