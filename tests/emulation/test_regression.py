import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist

from moped_jax.emulation.boundary import fit_boundary
from moped_jax.emulation.regression import Regression, TrainingSet, bump, regress

RNG = np.random.default_rng(0)
X, NEW = RNG.normal(size=(2, 30, 2))
SETTINGS = np.log([2.0, 3.0, 1e-3, 1e-2])


def curves(x):
    return np.c_[np.sin(x[:, 0]) * x[:, 1], np.exp(x[:, 0] / 2), x[:, 1] ** 2]


def training(x=X, radius=2.0):
    return TrainingSet(x, curves(x), np.linalg.norm(curves(x), axis=1), radius, np.ones(2))


def predicted(fit, x):
    bumps, trend = fit.weights(fit.training.values)
    return bump(cdist(x / fit.lengths, fit.centres, "sqeuclidean")) @ bumps + fit.trend(x) @ trend


def test_it_is_the_textbook_process_with_a_cauchy_kernel_and_a_broad_linear_trend():
    fit = Regression(training(radius=np.inf), SETTINGS)

    def kernel(a, b):
        cauchy = 1 / (1 + cdist(a / fit.lengths, b / fit.lengths, "sqeuclidean"))
        return cauchy / fit.scale + 1e6 * (1 + a @ b.T)

    gain = np.linalg.solve(kernel(X, X) + 1e-3 * np.eye(30), kernel(X, NEW)).T
    np.testing.assert_allclose(predicted(fit, NEW), gain @ curves(X), atol=1e-4)
    covariance, own = kernel(NEW, NEW) - gain @ kernel(X, NEW), fit.covariance(NEW)
    np.testing.assert_allclose(own / own.trace(), covariance / covariance.trace(), atol=1e-4)


def test_the_errors_left_out_are_those_of_fits_without_each_point():
    whole = training()
    errors = [
        predicted(Regression(whole.take(np.arange(30) != i), SETTINGS), X[[i]]) - whole.values[i]
        for i in range(30)
    ]
    found = Regression(whole, SETTINGS).left_out()
    np.testing.assert_allclose(found, np.sum(np.square(errors), (1, 2)), rtol=1e-6)


def test_the_gradient_of_the_loss_matches_differences():
    expected = approx_fprime(SETTINGS, lambda own: Regression(training(), own).loss()[0], 1e-6)
    np.testing.assert_allclose(Regression(training(), SETTINGS).loss()[1], expected, atol=1e-3)


def test_it_finds_the_level_of_noise():
    clean = training(np.random.default_rng(1).normal(size=(200, 2)), np.inf)
    noisy = clean.values + 0.05 * np.random.default_rng(2).normal(size=(200, 3))
    fit = regress(clean._replace(values=noisy), None)
    assert fit.scatter == pytest.approx(3 * 0.05**2, rel=0.3)


@pytest.mark.parametrize("works", [lambda x: x @ [1, 2] < 1, lambda x: np.hypot(*x.T) < 1.5])
def test_a_boundary_is_right_wherever_it_is_sure(works):
    known, new = np.random.default_rng(3).normal(size=(2, 300, 2))
    margins = np.array(list(map(fit_boundary(known, works(known), np.ones(2)), new)))
    sure = np.abs(margins) > 1
    assert sure.mean() > 0.9 and np.mean((margins > 0)[sure] == works(new)[sure]) > 0.99
