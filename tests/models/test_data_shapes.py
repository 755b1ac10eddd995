import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import moped_jax as mj
from moped_jax.core.problem import as_problem

KEY = jax.random.key(0)
PRIOR = {"a": dist.Normal(0, 1)}
RNG = np.random.default_rng(0)
SOURCE = RNG.random((4, 4))
IMAGES = SOURCE + RNG.normal(size=(3, 4, 4))
PRECISION = np.eye(4) + 0.1


def log_likelihood(p, image):
    return jax.scipy.stats.norm.logpdf(image, p["a"] * SOURCE).sum()


def truth(images):
    covariance = np.eye(16) + np.outer(SOURCE, SOURCE)
    return stats.multivariate_normal.logpdf(images.reshape(-1, 16), cov=covariance)


MODEL = mj.LikelihoodModel(
    log_likelihood,
    PRIOR,
    {"a": 1.0},
    simulate=lambda key, p: p["a"] * SOURCE + jax.random.normal(key, (4, 4)),
    data_shape=(4, 4),
)


@pytest.mark.slow
def test_an_image_is_one_data_set_and_a_stack_is_a_batch():
    options = {"key": KEY, "method": mj.Laplace(), "compression": "none"}
    assert mj.evidence(MODEL, IMAGES[0], **options).log_evidence == pytest.approx(truth(IMAGES[0]))
    result = mj.compare(MODEL, IMAGES, **options)
    np.testing.assert_allclose(result.log_evidence["model"], truth(IMAGES))
    functions = mj.sampler_functions(MODEL, IMAGES[0])
    expected = stats.norm.logpdf(IMAGES[0], 2 * SOURCE).sum()
    assert functions.log_likelihood(np.array([2.0])) == pytest.approx(expected)


@pytest.mark.slow
def test_scores_take_images():
    compression = mj.score(MODEL, IMAGES[0], curvature="simulated", key=KEY)
    scores = np.sum((IMAGES - SOURCE) * SOURCE, (1, 2))
    np.testing.assert_allclose(compression(IMAGES)[:, 0], scores)
    steps = compression.estimates(IMAGES)["a"] - 1
    np.testing.assert_allclose(steps, scores / np.sum(SOURCE**2), rtol=0.1)
    counts = mj.poisson_model(lambda p: p["a"] * SOURCE, PRIOR, {"a": 2.0}, data_shape=(4, 4))
    assert mj.score(counts, np.ones((4, 4))).fisher_matrix() == pytest.approx(SOURCE.sum() / 2)


@pytest.mark.slow
@pytest.mark.calibration
def test_a_study_simulates_images():
    options = {"key": KEY, "method": mj.Laplace(), "compression": "score"}
    study = mj.study(MODEL, "model", realisations=1000, **options)
    entropy = stats.multivariate_normal(cov=np.eye(16) + np.outer(SOURCE, SOURCE)).entropy()
    assert study.log_evidence["model"].mean() == pytest.approx(-entropy, abs=0.4)


def problem_of(function, data=IMAGES[0], **options):
    return as_problem(mj.LikelihoodModel(function, PRIOR, **options), data, None)


def test_an_image_taken_for_a_batch_is_pointed_out():
    cure = r"data_shape=\(4, 4\)"
    in_numpyro = jax.jit(lambda p, x: dist.Normal(p["a"] * SOURCE).log_prob(x).sum())
    for function in (log_likelihood, in_numpyro):
        with pytest.warns(mj.ReliabilityWarning, match=cure):
            problem_of(function)
    with pytest.warns(mj.ReliabilityWarning, match=r"data_shape=\(4, 1\)"):
        problem_of(lambda p, x: -jnp.sum((x - p["a"] * SOURCE[:, :1]) ** 2), IMAGES[0][:, :1])
    with pytest.raises(ValueError, match=cure):
        problem_of(lambda p, x: -jnp.sum((x.ravel() - p["a"] * SOURCE.ravel()) ** 2))


@pytest.mark.parametrize(
    "function",
    [
        lambda p, x: -jnp.sum((x - p["a"]) ** 2),
        lambda p, x: -(x - p["a"]) @ PRECISION @ (x - p["a"]),
        lambda p, x: -jnp.sum((x - p["a"])[:, None] * PRECISION * (x - p["a"])),
        lambda p, x: -jnp.sum(jnp.linalg.solve(jnp.exp(p["a"]) * PRECISION, x) ** 2),
        lambda p, x: -jnp.sum(jnp.outer(x, x) * PRECISION) * p["a"],
        lambda p, x: jax.nn.logsumexp(-((x - p["a"] * SOURCE[:, :1]) ** 2), 0).sum(),
        lambda p, x: dist.MultivariateNormal(p["a"] * SOURCE[0], PRECISION).log_prob(x),
    ],
)
def test_a_batch_that_happens_to_be_square_is_left_alone(function):
    with warnings.catch_warnings(action="error"):
        assert (
            problem_of(function).data.values.shape
            == problem_of(log_likelihood, data_shape=4).data.values.shape
        )


def test_shapes_that_disagree_are_refused():
    with pytest.raises(ValueError, match=r"one data set has shape \(4, 4\)"):
        mj.compare(MODEL, np.zeros((2, 8)), key=KEY)
    with pytest.raises(ValueError, match="the same `data_shape`"):
        mj.compare({"a": MODEL, "b": mj.LikelihoodModel(log_likelihood, PRIOR)}, IMAGES, key=KEY)
    with pytest.raises(ValueError, match="`data_shape` must be a whole number"):
        mj.LikelihoodModel(log_likelihood, PRIOR, data_shape=(4, -1))
