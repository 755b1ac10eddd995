import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.flatten_util import ravel_pytree

import moped_jax as mj
from tests.problems import TIMES, decay, decay_data, decay_truth, polynomials, unit_noise

KEY = jax.random.key(0)
INPUTS = {"data": decay_data(), "sigma": 1.1, "centre": 0.3, "width": 2.0, "times": TIMES}


def nested_log_bayes_factor(inputs, method):
    """A line against a constant, with the compression made inside the trace."""
    prior = {"a": dist.Normal(inputs["centre"], inputs["width"]), "b": dist.Normal(0, 1)}
    models = [
        mj.Model(lambda p: p["a"] + p["b"] * inputs["times"], prior, {"a": 0, "b": 0}),
        mj.Model(lambda p: p["a"] * jnp.ones(40), {"a": prior["a"]}, {"a": 0}),
    ]
    noise = mj.DiagonalNoise(sigma=inputs["sigma"] * jnp.ones(40))
    compression = mj.moped(dict(zip("ab", models, strict=True)), noise)
    options = {"key": KEY, "compression": compression, "method": method}
    line, flat = (mj.evidence(m, inputs["data"], noise, **options).log_evidence for m in models)
    return jnp.stack([line, line - flat])


def closed_form(inputs):
    def log_evidence(slope):
        covariance = inputs["sigma"] ** 2 * jnp.eye(40) + inputs["width"] ** 2
        covariance += slope * jnp.outer(inputs["times"], inputs["times"])
        mean = jnp.full(40, inputs["centre"])
        return jax.scipy.stats.multivariate_normal.logpdf(inputs["data"], mean, covariance)

    return jnp.stack([log_evidence(1), log_evidence(1) - log_evidence(0)])


@pytest.mark.slow
@pytest.mark.calibration
@pytest.mark.parametrize(
    ("method", "tolerance"), [(mj.Linear(), 1e-8), (mj.Laplace(), 1e-8), (mj.Importance(), 0.02)]
)
def test_gradients_through_nested_compression_match_the_closed_form(method, tolerance):
    ours = jax.jit(jax.jacrev(lambda inputs: nested_log_bayes_factor(inputs, method)))(INPUTS)
    truth = jax.jacrev(closed_form)(INPUTS)
    np.testing.assert_allclose(ravel_pytree(ours)[0], ravel_pytree(truth)[0], 0, tolerance)


@pytest.mark.slow
@pytest.mark.calibration
@pytest.mark.parametrize(
    "method",
    [mj.Importance(), mj.SMC(), pytest.param(mj.Nested(), marks=pytest.mark.calibration)],
    ids=type,
)
def test_gradients_match_quadrature_where_a_bound_cuts_the_posterior(method):
    data = decay_data()

    def ours(v, key):
        model, noise = decay(v[0], v[1], v[2] * TIMES), mj.DiagonalNoise(sigma=v[3] * jnp.ones(40))
        return mj.evidence(model, v[4] * data, noise, key=key, method=method).log_evidence

    def truth(v):
        return decay_truth(v[4] * data, v[3], v[0], v[1], v[2] * TIMES)

    point = np.array([1.8, 2.6, 1.0, 1.0, 1.0])
    expected = np.array([(truth(point + h) - truth(point - h)) / 2e-5 for h in 1e-5 * np.eye(5)])
    gradients = jax.jit(jax.vmap(jax.grad(ours), (None, 0)))(point, jax.random.split(KEY, 64))
    error = gradients.std(0, ddof=1) / 8
    assert abs(expected[0]) > 0.1 and np.all(error < 0.02)
    assert np.all(np.abs(gradients.mean(0) - expected) < 4 * error + 1e-4)


@pytest.mark.slow
def test_second_derivatives_and_nan_regions_are_handled():
    def ours(scale):
        defined = decay()
        model = mj.Model(lambda p: defined.mean(p) + 0 * jnp.sqrt(2.25 - p["rate"]), defined.prior)
        return mj.evidence(model, scale * decay_data(), unit_noise(), key=KEY).log_evidence

    values = [decay_truth(scale * decay_data(), high=2.25) for scale in (0.999, 1, 1.001)]
    assert jax.hessian(ours)(1.0) == pytest.approx(np.diff(values, 2)[0] * 1e6, rel=2e-3)


@pytest.mark.slow
@pytest.mark.calibration
def test_models_pass_through_jit_and_data_through_vmap():
    def run(model, data):
        return mj.evidence(model, data, unit_noise(), key=KEY, compression="moped")

    data = decay_data(3)
    batch = jax.jit(jax.vmap(run, (None, 0)))(decay(), data)
    np.testing.assert_allclose(batch.log_evidence, decay_truth(data), atol=0.2)
    assert batch.reliable.shape == batch.posterior.mean()["rate"].shape == (3,)


def test_nan_data_under_jit_are_a_status():
    models, data, noise, _ = polynomials()
    result = jax.jit(lambda x: mj.evidence(models["line"], x, noise, key=KEY))(data * np.nan)
    assert mj.Status.NOT_FINITE in mj.Status(int(result.status))


def test_a_second_call_with_new_data_and_new_closures_compiles_nothing(compilations):
    def run(seed):
        models = {"decay": decay(high=4.0 + seed), "line": polynomials()[0]["line"]}
        key, data = jax.random.key(seed), decay_data(50, seed=seed)
        mj.evidence(models["decay"], data[0], unit_noise(), key=key)
        return [mj.compare(models, x, unit_noise(), key=key).log_evidence for x in (data[0], data)]

    run(0)
    with compilations() as names:
        run(1)
    assert names == []
    with compilations() as names:
        jax.jit(lambda x: x + 1)(1.0)
    assert names
