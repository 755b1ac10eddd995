import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import moped_jax as mj
from moped_jax.examples import toy
from tests.problems import linear_model, linear_truth, pantheon_set, polynomials

KEY = jax.random.key(0)
SIZE = 30


def random_covariance(rng):
    root = rng.normal(size=(SIZE, SIZE))
    return root @ root.T / SIZE + 0.3 * np.eye(SIZE)


def linear_pair(kind, rng):
    """Keyword arguments for two linear models, and the rank of their compression."""
    one, two = ({"design": rng.normal(size=(SIZE, p)), "mean": rng.normal(size=p)} for p in (2, 3))
    if kind == "nested":
        two["design"][:, :2] = one["design"]
        return one, two, 3
    if kind == "offsets":
        one["offset"], two["offset"] = rng.normal(size=(2, SIZE))
        return one, two, 6
    if kind == "duplicated":
        two["design"][:, 2] = two["design"][:, 0]
        return one, two, 4
    if kind == "scales":
        scales = np.array([1e-9, 1e9, 1])
        two.update(design=two["design"] / scales, mean=two["mean"] * scales, sd=scales)
    return one, two, 5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["nested", "non-nested", "offsets", "duplicated", "scales"])
@pytest.mark.parametrize("seed", range(5))
def test_compression_keeps_the_evidences_of_linear_models(kind, seed):
    rng = np.random.default_rng(seed)
    one, two, rank = linear_pair(kind, rng)
    covariance, data = random_covariance(rng), 2 * rng.normal(size=SIZE)
    models, noise = (
        {"one": linear_model(**one), "two": linear_model(**two)},
        mj.DenseNoise(covariance),
    )
    truths = [linear_truth(data, covariance, **model) for model in (one, two)]
    assert mj.moped(models, noise).size == rank
    for compression in ("moped", "none"):
        with pytest.warns(mj.ReliabilityWarning, match="No model fits"):
            result = mj.compare(models, data, noise, key=KEY, compression=compression)
        assert not any(result.status.values())
        assert result.method == {"one": "Linear", "two": "Linear"}
        assert result.log_bayes_factor("one", "two") == pytest.approx(
            truths[0] - truths[1], abs=1e-8
        )
        np.testing.assert_allclose(list(result.log_evidence.values()), truths, rtol=0, atol=1e-8)


def test_coefficients_fisher_matrix_and_weights_follow_the_papers_formulae():
    rng, t = np.random.default_rng(0), toy.TIMES
    covariance, data = random_covariance(rng)[:20, :20], rng.normal(size=(7, 20))
    compression = mj.moped(toy.models(), mj.DenseNoise(covariance))
    jacobian = np.stack([np.sin(1.2 * t), 3 * t * np.cos(1.2 * t), t**2, t], 1)
    vectors = np.linalg.solve(covariance, jacobian)
    blocks = (
        (data - 3 * np.sin(1.2 * t)) @ vectors[:, :2],
        (data + 1.5 * t**2 - 4.7 * t) @ vectors[:, 2:],
    )
    np.testing.assert_allclose(compression.coefficients(data), np.hstack(blocks), rtol=1e-9)
    fisher = jacobian.T @ vectors
    np.testing.assert_allclose(compression.coefficient_covariance, fisher, rtol=1e-9)
    np.testing.assert_allclose(compression.fisher_matrix("quadratic"), fisher[2:, 2:], rtol=1e-9)
    # Gram-Schmidt is the Cholesky factorisation of the Fisher matrix.
    gram_schmidt = np.linalg.solve(np.linalg.cholesky(fisher), vectors.T)
    np.testing.assert_allclose(compression.weights, gram_schmidt, atol=1e-8)


def test_the_compressed_evidence_is_the_density_of_the_coefficients():
    models, data, noise, designs = polynomials()
    result = mj.compare(models, data, noise, key=KEY, compression="moped")
    big, small = designs["parabola"], designs["line"]
    covariance = big.T @ (np.eye(40) + small @ small.T) @ big
    truth = stats.multivariate_normal(np.zeros(3), covariance).logpdf(big.T @ data)
    assert result.log_evidence_compressed["line"] == pytest.approx(truth, abs=1e-8)


def test_pantheon_coefficients_match_the_reference(shared_data):
    models, data, noise = pantheon_set()
    compression = mj.moped({name: models[name] for name in ("flat", "curved")}, noise)
    np.testing.assert_allclose(compression.coefficients(data), [1289.96, 23680.10, -1321.20], 1e-4)
    reference = [
        [3141.8, 35372.5, -2635.1],
        [35372.5, 678143.0, -36569.3],
        [-2635.1, -36569.3, 2549.9],
    ]
    np.testing.assert_allclose(compression.coefficient_covariance, reference, 1e-4)
    assert mj.moped(models, noise).size == 5


def test_a_compression_made_for_other_noise_is_made_to_suit_the_noise_given():
    models, data, noise, designs = polynomials()
    louder = mj.DiagonalNoise(sigma=np.full(40, 1.3))
    result = mj.compare(models, data, louder, key=KEY, compression=mj.moped(models, noise))
    truth = linear_truth(data, 1.69 * np.eye(40), designs["line"])
    assert result.log_evidence["line"] == pytest.approx(truth, abs=1e-8)


def test_a_compression_passes_through_jit_and_takes_any_batch_shape():
    models, data, noise, _ = polynomials()
    compression = mj.moped(models, noise)
    batch = jnp.tile(data, (30001, 1, 1)) * jnp.arange(30001)[:, None, None]
    expected = (batch - compression.projection.origin) @ compression.weights.T
    np.testing.assert_allclose(jax.jit(lambda c, x: c(x))(compression, batch), expected, 1e-9, 1e-9)


def test_models_without_parameters_compress_to_their_difference():
    _, data, noise, _ = polynomials()
    models = {
        "zero": mj.Model(lambda p: jnp.zeros(40), {}),
        "one": mj.Model(lambda p: jnp.ones(40), {}),
    }
    result = mj.compare(models, data, noise, key=KEY)
    assert result.compression.size == 1
    assert result.log_bayes_factor("one", "zero") == pytest.approx(data.sum() - 20)
    alone = mj.compare(models["zero"], data, noise, key=KEY)
    assert alone.log_evidence["model"] == pytest.approx(stats.norm.logpdf(data).sum())
    assert "exact" in str(alone)
