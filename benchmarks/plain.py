"""The benchmark problems as a careful user of another sampler would write them.

Factors are computed once and distances are interpolated. ``xp`` is NumPy or ``jax.numpy``. This
file does not import moped-jax, so that the peers' cold times do not pay for it.
"""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.polynomial import chebyshev
from scipy.linalg.blas import dtrmv
from scipy.special import ndtri

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


class Plain(NamedTuple):
    log_likelihood: Any
    prior_transform: Any
    dimension: int


def gaussian(xp, mean, data, covariance):
    """ln L through the inverse Cholesky factor: one triangular product for each call."""
    root = scipy.linalg.cholesky(covariance, lower=True)
    constant = -np.log(np.diag(root)).sum() - len(data) / 2 * math.log(2 * math.pi)
    inverse = scipy.linalg.lapack.dtrtri(root, lower=1, overwrite_c=1)[0]
    inverse = inverse if xp is np else xp.asarray(inverse)

    def log_likelihood(theta):
        residual = data - mean(theta)
        white = dtrmv(inverse, residual, lower=1) if xp is np else inverse @ residual
        return constant - 0.5 * white @ white

    return log_likelihood


def pantheon(xp):
    """The flat and the curved model, whose priors are the unit cube."""
    import pandas

    folder = SHARED / "pantheon_plus"
    table = pandas.read_csv(folder / "Pantheon+SH0ES.dat", sep=r"\s+")
    kept = (table["zHD"] > 0.01).to_numpy()
    z, data = table["zHD"].to_numpy()[kept], table["MU_SH0ES"].to_numpy()[kept]
    covariance = pandas.read_csv(folder / "Pantheon+SH0ES_STAT+SYS.cov").to_numpy()
    covariance = covariance.reshape(len(kept), -1)[np.ix_(kept, kept)]

    half, points = np.log1p(z.max()) / 2, chebyshev.chebpts1(16)
    stretch = np.exp(half * (1 + points))
    series = np.linalg.inv(chebyshev.chebvander(points, 15))
    integrate = chebyshev.chebvander(points, 16) @ chebyshev.chebint(series, lbnd=-1, scl=half)
    interpolate = chebyshev.chebvander(np.log1p(z) / half - 1, 15) @ series
    hubble_law = 25 + 5 * np.log10(2997.92458 * z * (1 + z))

    def mean(theta):
        curvature = 1 - theta[0] - theta[2] if len(theta) == 3 else 0.0
        expansion = theta[0] * (stretch**3 - 1) + curvature * (stretch**2 - 1) + 1
        distance = integrate @ (stretch / xp.sqrt(expansion))
        if len(theta) == 3:
            angle = xp.sqrt(xp.abs(curvature) + 1e-30) * distance
            distance = distance * xp.where(curvature > 0, xp.sinh(angle), xp.sin(angle)) / angle
        return hubble_law + interpolate @ (5 * xp.log10(distance / (stretch - 1) / theta[1]))

    log_likelihood = gaussian(xp, mean, data, (covariance + covariance.T) / 2)
    return [Plain(log_likelihood, lambda u: u, dimension) for dimension in (2, 3)]


def toy(xp):
    data = np.loadtxt(SHARED / "cases" / "toy_realisations.csv", delimiter=",", skiprows=1)[0, :20]
    t = np.linspace(0, np.pi, 20)

    def plain(mean, centre):
        def log_likelihood(theta):
            residual = data - mean(*theta)
            return -0.5 * residual @ residual - 10 * math.log(2 * math.pi)

        return Plain(log_likelihood, lambda u: np.array(centre) + 10 * ndtri(u), 2)

    return [
        plain(lambda e, f: e * xp.sin(f * t), (3.0, 1.2)),
        plain(lambda a, b: a * t**2 + b * t, (-1.5, 4.7)),
    ]


class Spectrum:
    """10,000 correlated points; the mean exp(templates @ theta); 20 parameters on (-0.5, 0.5)."""

    size, dimension, sigma, correlation = 10_000, 20, 0.3, 0.8

    def __init__(self):
        rng = np.random.default_rng(0)
        x = np.linspace(0, np.pi, self.size)
        self.templates = np.cos(np.outer(x, np.arange(self.dimension))) / 2
        self.truth = rng.uniform(-0.15, 0.15, self.dimension)
        noise = rng.normal(size=self.size)
        for i in range(1, self.size):
            noise[i] = self.correlation * noise[i - 1] + (1 - self.correlation**2) ** 0.5 * noise[i]
        self.data = self.mean(np, self.truth) + self.sigma * noise

    def mean(self, xp, theta):
        return xp.exp(self.templates @ theta)

    def covariance(self):
        """Given to every contender as a dense matrix. Only the reference uses its structure."""
        lags = np.maximum(self.correlation ** np.arange(self.size), 1e-100)
        return scipy.linalg.toeplitz(self.sigma**2 * lags)

    def reference(self, draws=100_000):
        """ln Z by importance sampling from a Student, with the exact AR(1) likelihood."""
        from scipy import optimize, special, stats

        scale = self.sigma * (1 - self.correlation**2) ** 0.5

        def whitened(theta):
            r = self.data - np.exp(theta @ self.templates.T)
            rest = (r[..., 1:] - self.correlation * r[..., :-1]) / scale
            return np.concatenate([r[..., :1] / self.sigma, rest], -1)

        fit = optimize.least_squares(whitened, self.truth)
        proposal = stats.multivariate_t(fit.x, np.linalg.inv(fit.jac.T @ fit.jac), df=30, seed=0)
        points = proposal.rvs(draws)
        squares = np.concatenate([np.sum(whitened(p) ** 2, 1) for p in np.split(points, 200)])
        log_weights = np.where(np.abs(points).max(1) < 0.5, -squares / 2, -np.inf)
        constant = -np.log(self.sigma / scale) - self.size * np.log(scale * (2 * np.pi) ** 0.5)
        return constant + special.logsumexp(log_weights - proposal.logpdf(points), b=1 / draws)


def spectrum(xp):
    problem = Spectrum()
    full = gaussian(xp, lambda theta: problem.mean(xp, theta), problem.data, problem.covariance())
    return [Plain(full, lambda u: u - 0.5, problem.dimension)]
