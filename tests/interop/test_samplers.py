import copy
import multiprocessing
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats

import moped_jax as mj
from tests.problems import TIMES, decay, decay_data, decay_truth, polynomials, unit_noise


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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_simplex_comes_from_a_cube_with_one_coordinate_for_each_label():
    functions = functions_of(dist.Dirichlet(np.array([0.3, 2, 1.5])))
    first = stats.beta(0.3, 3.5).ppf(0.7)
    second = (1 - first) * stats.beta(2, 1.5).ppf(0.2)
    shares = functions.prior_transform(np.array([0.7, 0.2, 0.9]))
    np.testing.assert_allclose(shares, [first, second, 1 - first - second], rtol=1e-5)


@pytest.mark.slow
def test_the_log_prior_of_a_mixture_covers_every_component():
    parts = [dist.Uniform(0, 1), dist.Uniform(2, 4)]
    functions = functions_of(dist.MixtureGeneral(dist.Categorical(np.full(2, 0.5)), parts))
    logs = [functions.log_prior(np.array([x])) for x in (0.5, 1.5, 3.0)]
    np.testing.assert_allclose(np.exp(logs), [0.5, 0, 0.25])


def test_the_log_prior_of_a_transform_that_is_not_one_to_one_is_refused():
    square = dist.TransformedDistribution(dist.Normal(), dist.transforms.PowerTransform(2))
    with pytest.raises(ValueError, match="not one to one"):
        functions_of(square).log_prior(np.ones(1))


def decay_log_likelihood(rate):
    return stats.norm.logpdf(decay_data(), 3 * np.exp(-rate * TIMES)).sum()


@pytest.mark.slow
def test_the_functions_work_in_a_pool_whose_processes_are_in_float32():
    functions = mj.sampler_functions(decay(), decay_data(), unit_noise())
    cubes = np.linspace(0.1, 0.9, 5)[:, None]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        rates = list(pool.map(functions.prior_transform, cubes))
        values = list(pool.map(functions.log_likelihood, rates))
    np.testing.assert_allclose(rates, 0.5 + 3.5 * cubes, rtol=1e-12)
    np.testing.assert_allclose(values, list(map(decay_log_likelihood, rates)), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["moped", "score", "external"])
def test_they_pickle_with_a_compression_or_an_external_code(kind):
    model, data, noise, compression = decay(), decay_data(), unit_noise(), None
    if kind == "external":
        mean = mj.external_mean(lambda p: 3 * np.exp(-p["rate"] * TIMES), 40)
        model = mj.Model(mean, model.prior)
    else:
        compression = mj.moped(model, noise) if kind == "moped" else mj.score(model, data, noise)
    functions = mj.sampler_functions(model, data, noise, compression=compression)
    data += 1
    again = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(functions))))
    assert again.log_likelihood(np.array([2.0])) == pytest.approx(decay_log_likelihood(2.0))
    assert again.log_prior(np.array([2.0])) == pytest.approx(-np.log(3.5))


def test_a_model_that_has_changed_or_cannot_pickle_is_refused_but_copies():
    times, lock = TIMES.copy(), threading.Lock()
    functions = mj.sampler_functions(decay(times=times), decay_data(), unit_noise())
    times *= 2
    with pytest.raises(RuntimeError, match="a variable that has changed"):
        pickle.loads(pickle.dumps(functions)).log_likelihood(np.array([2.0]))
    locked = mj.Model(lambda p: lock and decay().mean(p), decay().prior)
    functions = mj.sampler_functions(locked, decay_data(), unit_noise())
    with pytest.raises(pickle.PicklingError, match="only if their model does"):
        pickle.dumps(functions)
    value = copy.deepcopy(functions).log_likelihood(np.array([2.0]))
    assert value == pytest.approx(decay_log_likelihood(2.0))
