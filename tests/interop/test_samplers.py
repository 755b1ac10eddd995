import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats

import moped_jax as mj
from tests.problems import decay, decay_data, decay_truth, polynomials, unit_noise


@pytest.mark.slow
def test_nuts_on_the_compressed_distribution_finds_the_exact_posterior():
    models, data, noise, designs = polynomials()
    compression, design = mj.moped(models, noise), designs["line"]

    def model():
        x = numpyro.sample("x", dist.Normal(0, 1).expand([2]).to_event(1))
        numpyro.sample("y", mj.CompressedNormal(design @ x, compression), obs=compression(data))

    chain = MCMC(NUTS(model), num_warmup=300, num_samples=3000, progress_bar=False)
    chain.run(jax.random.key(0))
    samples, covariance = chain.get_samples()["x"], np.linalg.inv(design.T @ design + np.eye(2))
    sd = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(samples.mean(0) / sd, covariance @ design.T @ data / sd, atol=0.15)
    np.testing.assert_allclose(samples.std(0), sd, rtol=0.1)


@pytest.mark.slow
def test_the_distribution_is_a_student_for_an_estimated_covariance():
    models, data, noise, _ = polynomials()
    compression = mj.moped(models, noise).with_simulations(decay_data(12))
    ours = mj.CompressedNormal(data, compression)
    truth = stats.multivariate_t(compression(data), np.eye(3) * 11 / 9, df=9)
    samples = ours.sample(jax.random.key(0), (20000,))
    np.testing.assert_allclose(ours.log_prob(samples[:5]), truth.logpdf(samples[:5]))
    np.testing.assert_allclose(samples.var(0), 11 / 7, rtol=0.06)
    with pytest.raises(ValueError, match=r"obs=compression\(data\)"):
        ours.log_prob(data)


def test_dynesty_gets_the_evidence_from_the_plain_functions():
    dynesty = pytest.importorskip("dynesty")
    data = decay_data()
    functions = mj.sampler_functions(decay(), data, unit_noise(), compression="moped")
    sampler = dynesty.NestedSampler(
        lambda x: float(functions.log_likelihood(x)),
        lambda u: np.array(functions.prior_transform(u)),
        len(functions.labels),
        rstate=np.random.default_rng(0),
    )
    sampler.run_nested(print_progress=False)
    assert abs(sampler.results.logz[-1] - decay_truth(data)) < 4 * sampler.results.logzerr[-1]
    assert functions.log_prior(np.array([1.0])) == pytest.approx(-np.log(3.5))
    assert functions.log_prior(np.array([9.0])) == -np.inf


def functions_of(prior):
    model = mj.Model(lambda p: p["x"].ravel()[:1], {"x": prior})
    return mj.sampler_functions(model, [0.0], mj.DiagonalNoise(sigma=[1.0]))


def test_a_simplex_comes_from_a_cube_with_one_coordinate_for_each_label():
    functions = functions_of(dist.Dirichlet(np.array([0.3, 2, 1.5])))
    first = stats.beta(0.3, 3.5).ppf(0.7)
    second = (1 - first) * stats.beta(2, 1.5).ppf(0.2)
    shares = functions.prior_transform(np.array([0.7, 0.2, 0.9]))
    np.testing.assert_allclose(shares, [first, second, 1 - first - second], rtol=1e-5)


def test_the_log_prior_of_a_mixture_covers_every_component():
    parts = [dist.Uniform(0, 1), dist.Uniform(2, 4)]
    functions = functions_of(dist.MixtureGeneral(dist.Categorical(np.full(2, 0.5)), parts))
    logs = [functions.log_prior(np.array([x])) for x in (0.5, 1.5, 3.0)]
    np.testing.assert_allclose(np.exp(logs), [0.5, 0, 0.25])


def test_the_log_prior_of_a_transform_that_is_not_one_to_one_is_refused():
    square = dist.TransformedDistribution(dist.Normal(), dist.transforms.PowerTransform(2))
    with pytest.raises(ValueError, match="not one to one"):
        functions_of(square).log_prior(np.ones(1))
