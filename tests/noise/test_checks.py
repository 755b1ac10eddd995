"""What the noise types accept, and what they say about the rest."""

import jax
import numpy as np
import pandas as pd
import pytest

from moped_jax.noise import (
    BlockNoise,
    DenseNoise,
    DiagonalNoise,
    EstimatedNoise,
    LowRankNoise,
    PrecisionNoise,
    StationaryNoise,
)

DRAWS = np.random.default_rng(0).normal(size=(6, 4))
THREE = DiagonalNoise(sigma=[1, 2, 3])


@pytest.mark.parametrize("convert", [list, np.array, np.float32, pd.DataFrame, jax.numpy.array])
def test_lists_integers_and_tables_are_accepted(convert):
    noise = DenseNoise(convert([[4, 2], [2, 10]]))
    np.testing.assert_allclose(noise.whiten(np.array([2.0, 4.0])), [1, 1])


def test_later_changes_to_the_input_do_not_reach_the_noise():
    table = pd.DataFrame({"sigma": [1.0, 2.0]}, index=[7, 3])
    covariance = np.diag([1.0, 4.0])
    noises = DiagonalNoise(sigma=table["sigma"]), DenseNoise(covariance)
    table.loc[3, "sigma"] = covariance[1, 1] = 100
    for noise in noises:
        assert float(noise.log_determinant()) == pytest.approx(np.log(4))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: DenseNoise([1, 2]), "`covariance` must be a square matrix.*DiagonalNoise"),
        (lambda: DenseNoise([[1, np.nan], [0, 1]]), "`covariance` has 1 NaN"),
        (lambda: DenseNoise([[1, 0], [0, -1]]), "`covariance` is not positive definite.*row 1"),
        (lambda: DenseNoise([[1, 2], [2, 1]]), "`covariance` is not positive definite.*row 1"),
        (lambda: DenseNoise([[1e-20, 1e-11], [0, 1]]), r"`covariance` is asymmetric.*\[0, 1\]"),
        (lambda: DenseNoise(np.eye(600) + np.eye(600, k=-590)), r"asymmetric.*\[0, 590\]"),
        (lambda: PrecisionNoise(np.ones((2, 2))), "`precision` is not positive definite"),
        (lambda: DiagonalNoise(), "exactly one of `sigma`"),
        (lambda: DiagonalNoise(sigma=[1], variance=[1]), "exactly one of `sigma`"),
        (lambda: DiagonalNoise(sigma=1), "`sigma` must be a vector.*numpy.full"),
        (lambda: DiagonalNoise(variance=[1, 0]), "`variance` must be positive.*index 1"),
        (lambda: LowRankNoise(sigma=[1, 1], factor=[1, 1]), r"`factor` must have shape \(2, r\)"),
        (lambda: StationaryNoise(np.ones(8), 8), "`power` has 8 values.*5 frequencies"),
        (lambda: StationaryNoise([0, 1], 2), "`power` must be positive"),
        (lambda: BlockNoise([]), "`blocks` must be a list"),
        (lambda: BlockNoise([THREE, np.eye(2)]), r"`blocks\[1\]` must be a Noise"),
        (lambda: BlockNoise([EstimatedNoise(DRAWS)]), "not Gaussian.*hartlap"),
        (lambda: EstimatedNoise(DRAWS[:4]), "`simulations` has 4 rows.*at least 5"),
        (lambda: EstimatedNoise(DRAWS, likelihood="hartlap"), "has 6 rows.*at least 7"),
        (lambda: EstimatedNoise(DRAWS, likelihood="gaussian"), "`likelihood` must be"),
        (lambda: EstimatedNoise(np.c_[DRAWS, [0.1] * 6]), "`simulations` has no usable.*row 4"),
        (lambda: EstimatedNoise(np.r_[DRAWS[:3], DRAWS[:3]]), "`simulations` has no usable"),
        (lambda: THREE.select([True, False]), "`rows` does not fit noise of 3"),
        (lambda: THREE.select([3]), "`rows` does not fit noise of 3"),
        (lambda: THREE.select([1, 0, 1]), "`rows` has row 1 more than once.*bool"),
        (lambda: THREE.select([]), "`rows` selects nothing"),
        (lambda: THREE.select([0.5]), "`rows` must be a boolean mask"),
        (
            lambda: jax.jit(lambda rows: THREE.select(rows))(np.arange(2)),
            "`rows`.*cannot be traced",
        ),
    ],
)
def test_bad_input_is_named_with_its_cause(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("size", [2, 5, 60])
def test_a_singular_covariance_never_passes_by_rounding(size, dtype):
    for seed in range(50):
        rng = np.random.default_rng(seed)
        factor = rng.normal(size=(size, size - 1)) * 10 ** rng.uniform(-5, 5, (size, 1))
        with pytest.raises(ValueError, match="not positive definite"):
            DenseNoise((factor @ factor.T).astype(dtype))


def test_mixed_units_and_strong_correlation_are_not_mistaken_for_singularity():
    scales = np.array([1e-30, 1e30])
    noise = DenseNoise(np.array([[1, 1 - 1e-11], [1 - 1e-11, 1]]) * np.outer(scales, scales))
    assert float(noise.log_determinant()) == pytest.approx(np.log(2e-11), abs=1e-4)


def test_float32_factors_in_float64_and_refuses_what_it_cannot_hold():
    with jax.enable_x64(False):
        noise = DenseNoise(1e-50 * np.array([[1, 1 - 1e-8], [1 - 1e-8, 1]]))
        assert float(noise.log_determinant()) == pytest.approx(np.log(2e-108), abs=1e-3)
        for covariance in ([[1, 1 - 1e-12], [1 - 1e-12, 1]], [[1e-90]]):
            with pytest.raises(ValueError, match=r"float32.*jax_enable_x64"):
                DenseNoise(covariance)


def test_the_pantheon_covariance_is_accepted_and_symmetrised(shared_data):
    path = shared_data / "pantheon_plus" / "Pantheon+SH0ES_STAT+SYS.cov"
    covariance = np.loadtxt(path, skiprows=1).reshape(1701, 1701)
    upper = np.asarray(DenseNoise(covariance).upper)
    np.testing.assert_allclose(upper.T @ upper, (covariance + covariance.T) / 2, rtol=0, atol=1e-13)


@pytest.mark.parametrize("size", [2, 5, 12, 30])
def test_a_precision_with_an_offset_marginalised_gets_advice_that_works(size):
    weights, residual = np.linspace(1, 3, size), np.sin(np.arange(size))
    precision = np.diag(weights) - np.outer(weights, weights) / weights.sum()
    with pytest.raises(ValueError, match=r"marginalised.*outer\(u, u\) / s\*\*2.*Do not remove"):
        PrecisionNoise(precision)
    whitened = PrecisionNoise(precision + 1 / size / 1e3**2).whiten(residual)
    assert whitened @ whitened == pytest.approx(residual @ precision @ residual, abs=1e-5)
