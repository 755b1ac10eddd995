import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats

import moped_jax as mj
from tests.problems import decay, decay_data, decay_truth, polynomials, unit_noise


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
