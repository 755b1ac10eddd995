"""Noise with parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import moped_jax as mj
from moped_jax.core.problem import as_problem
from moped_jax.models.layout import Layout

RNG = np.random.default_rng(0)
SIGMA = RNG.uniform(0.5, 2, 6)
C = np.cov(RNG.normal(size=(6, 12))) * np.outer(SIGMA, SIGMA)
EYE, X, DATA = np.eye(6), np.linspace(0, 1, 6), RNG.normal(size=6)
PRIOR = {"m": dist.Normal(), "s": dist.Uniform(0.5, 2), "j": dist.Uniform(0, 1)}
POINT = {"m": 0.3, "s": 1.3, "j": 0.6}
KERNEL = np.subtract.outer(X, X) ** 2

# What the user writes, the same as a matrix, and whether each evaluation must factor it.
FORMS = {
    "one": (lambda s, j: s**2, lambda s, j: s**2 * EYE, False),
    "each": (lambda s, j: SIGMA + j, lambda s, j: np.diag(SIGMA + j), False),
    "diagonal": (
        lambda s, j: mj.DiagonalNoise(sigma=s * SIGMA),
        lambda s, j: np.diag(s * SIGMA) ** 2,
        False,
    ),
    "scale": (lambda s, j: s**2 * C, None, False),
    "twice": (lambda s, j: C * s * s, None, False),
    "divided": (lambda s, j: C / s, None, False),
    "jitter": (lambda s, j: C + j**2 * jnp.eye(6), None, False),
    "both": (lambda s, j: jnp.exp(s) * (C + j**2 * EYE), None, False),
    "diag": (lambda s, j: C + jnp.diag(SIGMA**2 + j**2), None, False),
    "errors": (lambda s, j: C + jnp.diag((s * SIGMA) ** 2), None, False),
    "added": (lambda s, j: jnp.asarray(C).at[np.diag_indices(6)].add(j), None, False),
    "nodes": (lambda s, j: C + jnp.diag(jnp.interp(X**2, X, s * SIGMA)), None, False),
    "smoothed": (lambda s, j: C + jnp.diag(jnp.convolve(s * SIGMA, X[1:4], "same")), None, False),
    "applied": (lambda s, j: (s * jnp.asarray(C)).at[0, 0].apply(jnp.exp), None, True),
    "singular": (lambda s, j: s * np.outer(X, X) + j * EYE, None, False),
    "dense": (lambda s, j: mj.DenseNoise(s * C + j * EYE), lambda s, j: s * C + j * EYE, False),
    "three": (lambda s, j: C + s * np.outer(X, X) + j * EYE, None, True),
    "kernel": (lambda s, j: jnp.exp(-KERNEL / s) + j * EYE, None, True),
    "low rank": (
        lambda s, j: mj.LowRankNoise(sigma=SIGMA, factor=s * X[:, None]),
        lambda s, j: np.diag(SIGMA**2) + s**2 * np.outer(X, X),
        False,
    ),
}


def model_of(covariance, **options):
    return mj.gaussian_model(
        lambda p: p["m"] * X, lambda p: covariance(p["s"], p["j"]), PRIOR, POINT, **options
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMS)
def test_each_form_has_the_likelihood_and_information_of_its_matrix(name):
    written, matrix, is_factored = FORMS[name]
    matrix, model = matrix or written, model_of(written)
    function = model.traced("m", Layout.vector(6)).function
    covariance = np.asarray(matrix(1.3, 0.6))
    expected = stats.multivariate_normal.logpdf(DATA, 0.3 * X, covariance)
    assert jax.jit(lambda p: function(p, DATA))(POINT) == pytest.approx(expected, abs=1e-10)
    assert ("cholesky" in str(function.program.jaxpr)) == is_factored

    slopes = [
        (matrix(1.3 + a, 0.6 + b) - matrix(1.3 - a, 0.6 - b)) / 2e-6 for a, b in 1e-6 * np.eye(2)
    ]
    relative = np.linalg.solve(covariance, np.array(slopes))
    fisher = jax.jit(model.fisher)(model.fiducial)
    np.testing.assert_allclose(
        fisher[1:, 1:], np.einsum("aij,bji", relative, relative) / 2, atol=1e-6
    )
    assert fisher[0, 0] == pytest.approx(X @ np.linalg.solve(covariance, X))


def test_a_vector_of_parameters_may_hold_the_scale_and_the_jitter():
    model = mj.gaussian_model(
        lambda p: 0.0,
        lambda p: jnp.exp(p["v"])[0] * C + p["v"][1] ** 2 * EYE,
        {"v": dist.Normal().expand([2])},
    )
    function = model.traced("m", Layout.vector(6)).function
    expected = stats.multivariate_normal.logpdf(DATA, cov=np.exp(0.2) * C + 0.25 * EYE)
    assert function({"v": np.array([0.2, 0.5])}, DATA) == pytest.approx(expected)
    assert "cholesky" not in str(function.program.jaxpr)


def test_another_fixed_matrix_is_the_same_program():
    def program(fixed):
        return (
            model_of(lambda s, j: s * fixed + j * EYE)
            .traced("m", Layout.vector(6))
            .function.program
        )

    assert program(C) == program(2 * C + np.outer(X, X))


def test_a_matrix_that_is_not_positive_definite_has_no_likelihood():
    function = model_of(lambda s, j: C - 9 * j * EYE).traced("m", Layout.vector(6)).function
    assert np.isnan(function(POINT, DATA))


@pytest.mark.slow
@pytest.mark.calibration
def test_a_fitted_scale_gives_students_t_and_its_gradient_in_the_covariance():
    def log_evidence(factor):
        model = mj.gaussian_model(
            lambda p: 0.0, lambda p: p["v"] * factor * C, {"v": dist.InverseGamma(3.0, 2.0)}
        )
        return mj.evidence(model, DATA, key=jax.random.key(0)).log_evidence

    def truth(factor):
        return stats.multivariate_t.logpdf(DATA, shape=2 / 3 * factor * C, df=6)

    assert log_evidence(1.0) == pytest.approx(truth(1.0), abs=0.002)
    assert jax.jit(jax.grad(log_evidence))(1.0) == pytest.approx(
        (truth(1.001) - truth(0.999)) / 0.002, abs=0.01
    )


def test_one_mean_and_one_variance_serve_any_number_of_points():
    def model(**options):
        return mj.gaussian_model(lambda p: p["m"], lambda p: p["s"] ** 2, PRIOR, POINT, **options)

    assert model().log_likelihood(POINT, DATA) == pytest.approx(
        stats.norm.logpdf(DATA, 0.3, 1.3).sum()
    )
    with pytest.raises(ValueError, match="needs a `data_shape`"):
        model().simulator(None)
    assert model(data_shape=(2, 3)).simulate(jax.random.key(0), POINT).shape == (2, 3)


@pytest.mark.slow
def test_a_dict_of_data_sets_takes_a_dict_of_noises():
    model = mj.gaussian_model(
        lambda p: {"series": p["m"] * X, "map": p["m"] * jnp.ones((2, 3)) * 1j},
        lambda p: {"map": p["s"] ** 2, "series": mj.DenseNoise(C)},
        PRIOR,
        POINT,
    )
    data = model.simulate(jax.random.key(0), POINT)
    expected = stats.multivariate_normal.logpdf(data["series"], 0.3 * X, C)
    expected += stats.norm.logpdf([data["map"].real, data["map"].imag - 0.3], 0, 1.3).sum()
    problem = as_problem(model, data, None)
    assert problem.models["model"].function(POINT, problem.data.values) == pytest.approx(expected)
    assert model.fisher(model.fiducial)[1, 1] == pytest.approx(2 * 12 / 1.3**2)


@pytest.mark.parametrize(
    "covariance", [np.ones(5), np.eye(5), mj.DiagonalNoise(sigma=np.ones(5)), {"a": 1.0}]
)
def test_a_covariance_of_another_shape_is_named(covariance):
    with pytest.raises(ValueError, match="`covariance` returns"):
        as_problem(mj.gaussian_model(lambda p: p["m"] * X, covariance, PRIOR), DATA, None)
