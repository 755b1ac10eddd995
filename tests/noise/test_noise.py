"""Every kind of noise against the covariance matrix that NumPy builds from its definition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

from moped_jax.noise import (
    BlockNoise,
    DenseNoise,
    DiagonalNoise,
    EstimatedNoise,
    LowRankNoise,
    Noise,
    PrecisionNoise,
    StationaryNoise,
)
from moped_jax.noise.base import on_rows, transposed_on_rows


class RandomWalk(Noise):
    """A user's own noise."""

    steps: jax.Array

    @property
    def size(self):
        return len(self.steps)

    def whiten(self, vector):
        return jnp.diff(vector, prepend=0.0) / self.steps

    def colour(self, vector):
        return jnp.cumsum(vector * self.steps)

    def log_determinant(self):
        return 2 * jnp.log(self.steps).sum()


def spread(x):
    return x.T @ x / len(x)


def spectrum(x):
    return x[0, : x.shape[1] // 2 + 1] ** 2 + 0.5


def circulant(x):
    size = x.shape[1]
    lags = np.arange(size)
    power = spectrum(x)[np.minimum(lags, size - lags)]
    return scipy.linalg.circulant(np.cos(2 * np.pi * np.outer(lags, lags) / size) @ power / size)


def low_rank(factor):
    return (
        lambda x: LowRankNoise(variance=1 + x[0] ** 2, factor=factor(x)),
        lambda x: np.diag(1 + x[0] ** 2) + factor(x) @ factor(x).T,
    )


# Each case makes a noise, and its covariance, from one (N, n) array.
CASES = {
    "dense": (lambda x: DenseNoise(spread(x)), spread),
    "sigma": (lambda x: DiagonalNoise(sigma=1 + x[0] ** 2), lambda x: np.diag(1 + x[0] ** 2) ** 2),
    "variance": (lambda x: DiagonalNoise(variance=1 + x[0] ** 2), lambda x: np.diag(1 + x[0] ** 2)),
    "precision": (lambda x: PrecisionNoise(spread(x)), lambda x: np.linalg.inv(spread(x))),
    "block": (
        lambda x: BlockNoise([DenseNoise(spread(x[:, :3])), PrecisionNoise(spread(x[:, 3:]))]),
        lambda x: scipy.linalg.block_diag(spread(x[:, :3]), np.linalg.inv(spread(x[:, 3:]))),
    ),
    "low rank": low_rank(lambda x: x[1:4].T),
    "repeated modes": low_rank(lambda x: x[np.array([1, 1, 2])].T * np.array([1, 1, 0])),
    "equal modes": low_rank(lambda x: np.eye(x.shape[1], 2) * (1 + x[0, :, None] ** 2) ** 0.5),
    "more modes than points": low_rank(lambda x: x.T),
    "sellentin-heavens": (EstimatedNoise, lambda x: np.cov(x.T)),
    "hartlap": (
        lambda x: EstimatedNoise(x, likelihood="hartlap"),
        lambda x: np.cov(x.T) * (len(x) - 1) / (len(x) - x.shape[1] - 2),
    ),
    "stationary": (lambda x: StationaryNoise(spectrum(x), x.shape[1]), circulant),
    "own": (
        lambda x: RandomWalk(jnp.asarray(1 + x[0] ** 2)),
        lambda x: np.minimum.outer(*[np.cumsum((1 + x[0] ** 2) ** 2)] * 2),
    ),
}
SELECTABLE = [name for name in CASES if name not in ("stationary", "own")]


def draws(seed, size=8):
    return np.random.default_rng(seed).normal(size=(30, size))


@jax.jit
def matrices(noise):
    identity = jnp.eye(noise.size)
    maps = on_rows(noise.colour, identity).T, on_rows(noise.whiten, identity).T
    return *maps, transposed_on_rows(noise.whiten, identity), noise.log_determinant()


def assert_has_covariance(noise, covariance, tolerance=1e-9):
    factor, inverse, transposed, log_determinant = map(np.asarray, matrices(noise))
    np.testing.assert_allclose(factor @ factor.T, covariance, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(inverse @ factor, np.eye(noise.size), atol=tolerance)
    np.testing.assert_allclose(transposed, inverse, atol=tolerance)
    assert log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1], abs=tolerance)


@pytest.mark.parametrize("name", CASES)
def test_noise_agrees_with_its_dense_equivalent(name):
    build, covariance = CASES[name]
    for seed in range(6):
        x = draws(seed, size=7 + seed % 2)
        assert_has_covariance(build(x), covariance(x))


@pytest.mark.parametrize("name", CASES)
def test_noise_works_in_float32(name):
    build, covariance = CASES[name]
    with jax.enable_x64(False):
        noise = build(draws(0))
        assert {array.dtype for array in matrices(noise)} == {np.dtype("float32")}
        assert_has_covariance(noise, covariance(draws(0)), tolerance=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_batched_gradients_in_the_noise_match_differences_of_scipy(name):
    build, covariance = CASES[name]
    points, direction, data = np.stack([draws(0), draws(1)]), draws(2), draws(3)[0]
    rows = np.array([2, 0, 7, 4, 5]) if name in SELECTABLE else np.arange(8)

    def log_density(x):
        noise = build(x).select(rows) if name in SELECTABLE else build(x)
        return -(jnp.sum(noise.whiten(data[rows]) ** 2) + noise.log_determinant()) / 2

    def truth(x):
        kept = covariance(x[:, rows]) if name == "hartlap" else covariance(x)[rows][:, rows]
        return scipy.stats.multivariate_normal.logpdf(data[rows], cov=kept)

    gradients = jax.jit(jax.vmap(jax.grad(log_density)))(points)
    for x, gradient in zip(points, np.asarray(gradients), strict=True):
        expected = (truth(x + 1e-6 * direction) - truth(x - 1e-6 * direction)) / 2e-6
        assert np.sum(gradient * direction) == pytest.approx(expected, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("name", [name for name in SELECTABLE if name != "hartlap"])
def test_selecting_rows_gives_the_marginal_in_the_order_asked_for(name):
    build, covariance = CASES[name]
    x = draws(0)
    for rows in (np.arange(8) % 2 == 0, [-1, 4, 2, 0], slice(None, None, -2)):
        assert_has_covariance(build(x).select(rows), covariance(x)[rows][:, rows])


def test_selecting_rows_renews_the_hartlap_factor():
    build, covariance = CASES["hartlap"]
    assert_has_covariance(build(draws(0)).select([5, 1]), covariance(draws(0)[:, [5, 1]]))


def test_only_sellentin_heavens_reports_its_simulations():
    assert EstimatedNoise(draws(0)).select([1, 2]).simulations == 30
    assert EstimatedNoise(draws(0), likelihood="hartlap").simulations is None


def test_a_block_without_select_can_be_kept_or_dropped_whole():
    noise = BlockNoise([RandomWalk(jnp.ones(2)), DiagonalNoise(variance=[3, 4])])
    assert_has_covariance(noise.select([3, 0, 1]), [[4, 0, 0], [0, 1, 1], [0, 1, 2]])
    assert_has_covariance(noise.select([2]), [[3]])
    with pytest.raises(ValueError, match="RandomWalk has no `select`"):
        noise.select([0, 2])
    with pytest.raises(ValueError, match="interleaves"):
        noise.select([0, 2, 1])


def test_samples_have_the_stated_power_spectrum():
    power = 1 / (0.1 + np.fft.rfftfreq(16))
    series = StationaryNoise(power, 16).sample(jax.random.key(0), (20_000,))
    np.testing.assert_allclose(np.mean(abs(np.fft.rfft(series)) ** 2, 0) / 16, power, rtol=0.05)


def test_strong_repeated_modes_keep_their_determinant_at_a_size_too_large_for_a_matrix():
    size = 200_000
    noise = LowRankNoise(sigma=np.ones(size), factor=np.full((size, 2), 1e4))
    assert float(noise.log_determinant()) == pytest.approx(np.log1p(2e8 * size), abs=1e-9)
    contrast = np.resize([1.0, -1.0], size)
    assert np.sum(noise.whiten(contrast + 100) ** 2) == pytest.approx(size + 5e-5, rel=1e-10)


COPIES = pytest.mark.xfail(jax.__version_info__ >= (0, 11), reason="XLA copies a solve's matrix")


@pytest.mark.parametrize("kind", [pytest.param(DenseNoise, marks=COPIES), PrecisionNoise])
@pytest.mark.parametrize("apply", [on_rows, transposed_on_rows])
def test_whitening_does_not_copy_the_factor(kind, apply):
    noise = kind(np.eye(300) + 1)
    program = jax.jit(lambda noise, rows: apply(noise.whiten, rows)).lower(noise, np.ones((4, 300)))
    assert program.compile().memory_analysis().temp_size_in_bytes < noise.upper.nbytes / 10


def test_building_and_selecting_compile_nothing(caplog):
    with jax.log_compiles():
        for name in SELECTABLE:
            CASES[name][0](draws(0, size=11)).select(slice(1, 10))
        CASES["stationary"][0](draws(0, size=11))
    assert "Compiling" not in caplog.text
