"""Derivatives of ln Z in the arguments of a prior, against quadrature in NumPy and SciPy.

In each family the posterior is from about as wide as the prior to 10,000 times narrower.
"""

import dataclasses
from collections.abc import Callable
from math import factorial

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import moped_jax as mj
from benchmarks.gauntlet.problem import Problem, Program, log_uniform, white
from benchmarks.gauntlet.truths import log_normal

TIMES = np.linspace(0, 1, 8)


@dataclasses.dataclass(frozen=True)
class Slopes:
    """``model(a)`` and ``exact(a)`` are functions of one number, which is zero for this problem.

    ``step`` is a change in it over which ln Z is close to a parabola.
    """

    model: Callable
    data: np.ndarray
    noise: mj.Noise
    exact: Callable
    step: float

    @property
    def parameters(self):
        return Problem(self.model(0.0), self.data, self.noise, self.truth).parameters

    def truth(self):
        values = [self.exact(k * self.step) for k in range(-2, 3)]
        first, second = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) @ values / 12
        return first / self.step, second / self.step**2


def log_integral(log_function, low, high, breaks=()):
    """By Gauss's rule, between these ends and any places where the function is not smooth."""
    edges = np.sort(np.r_[np.linspace(low, high, 200), np.clip(breaks, low, high)])
    nodes, weights = special.roots_legendre(10)
    halves = np.diff(edges)[:, None] / 2
    points = (edges[:-1, None] + halves * (1 + nodes)).ravel()
    with np.errstate(all="ignore"):
        values = np.nan_to_num(log_function(points), nan=-np.inf)
    return special.logsumexp(values, b=(halves * weights).ravel())


def curve(xp, x):
    return x * (1 + 0.3 * xp.sin(x * TIMES)) / np.sqrt(len(TIMES))


class Blend:
    """A mixture of two normals, with the methods of SciPy that are used here."""

    def __init__(self, a):
        self.parts = stats.norm(a, 0.6), stats.norm(1.0, 1.2 + a)
        self.shares = 0.4 + a / 4, 0.6 - a / 4

    def logpdf(self, x):
        return np.log(sum(w * d.pdf(x) for w, d in zip(self.shares, self.parts, strict=True)))

    def ppf(self, q):
        return self.parts[1].ppf(q)


def blend(a):
    parts = dist.Normal(jnp.array([a, 1.0]), jnp.array([0.6, 1.2 + a]))
    return dist.MixtureSameFamily(dist.Categorical(jnp.array([0.4 + a / 4, 0.6 - a / 4])), parts)


def stretched_beta(a):
    return dist.TransformedDistribution(
        dist.Beta(2.0, 3 + a), dist.transforms.AffineTransform(a, 3 + a)
    )


PRIORS = {
    "normal": (lambda a: dist.Normal(a, 1 + a), lambda a: stats.norm(a, 1 + a)),
    "uniform": (lambda a: dist.Uniform(a, 3 + 3 * a), lambda a: stats.uniform(a, 3 + 2 * a)),
    "log_uniform": (
        lambda a: dist.LogUniform(0.1 + a / 20, 3 + 4 * a),
        lambda a: stats.loguniform(0.1 + a / 20, 3 + 4 * a),
    ),
    "half_normal": (lambda a: dist.HalfNormal(1 + a), lambda a: stats.halfnorm(0, 1 + a)),
    "truncated": (
        lambda a: dist.TruncatedNormal(a, 1.0, low=2 * a - 1),
        lambda a: stats.truncnorm(a - 1, np.inf, a),
    ),
    "laplace": (lambda a: dist.Laplace(a, 1 + a / 2), lambda a: stats.laplace(a, 1 + a / 2)),
    "gamma": (lambda a: dist.Gamma(3 + a, 2 - a), lambda a: stats.gamma(3 + a, 0, 1 / (2 - a))),
    "student": (lambda a: dist.StudentT(5 + a, a, 1.0), lambda a: stats.t(5 + a, a)),
    "stretched_beta": (stretched_beta, lambda a: stats.beta(2, 3 + a, a, 3 + a)),
    "mixture": (blend, Blend),
}


def one_parameter(rng, kind, true, sigma, mean=curve, breaks=(), step=1e-3):
    ours, theirs = PRIORS[kind]
    data = rng.normal(mean(np, true), sigma)

    def exact(a):
        prior = theirs(a)
        low, high = prior.ppf(np.array([1e-13, 1 - 1e-13]))

        def log_integrand(x):
            return prior.logpdf(x) + log_normal(data, mean(np, x[:, None]), sigma).sum(1)

        ends = max(low, true - 20 * sigma), min(high, true + 20 * sigma)
        return log_integral(log_integrand, *ends, [a, *breaks])

    def model(a):
        return mj.Model(lambda p: mean(jnp, p["x"]), {"x": ours(a)})

    return Slopes(model, data, white(sigma, len(data)), exact, step)


def moving_prior(rng, kind):
    """One parameter anywhere in the bulk of its prior."""
    true = PRIORS[kind][1](0.0).ppf(rng.uniform(0.1, 0.9))
    return one_parameter(rng, kind, true, log_uniform(rng, 1e-4, 1))


def cut_by_a_bound(rng):
    """The posterior's peak is within two of its widths of a bound, on either side of it."""
    sigma = log_uniform(rng, 1e-4, 0.3)
    return one_parameter(rng, "uniform", sigma * rng.uniform(-2, 2), sigma, step=sigma / 50)


def beside_a_cliff(rng):
    """The mean is NaN from a place within the posterior."""
    sigma, true = log_uniform(rng, 1e-3, 1), rng.uniform(-1, 1)
    cliff = np.array([true + sigma])

    def mean(xp, x):
        return curve(xp, x) + 0 * xp.sqrt(cliff - x)

    return one_parameter(rng, "normal", true, sigma, mean, cliff)


def moving_ridge(rng):
    """Only the sum of two uniform parameters is measured, so its ridge ends at their bounds."""
    sigma, total = log_uniform(rng, 1e-4, 0.1), rng.uniform(0.5, 1.5)

    def model(a):
        prior = {"x": dist.Uniform(a, 1), "y": dist.Uniform(0, 2 + a)}
        return mj.Model(lambda p: (p["x"] + p["y"]) * jnp.ones(1), prior)

    def exact(a):
        def log_integrand(x):
            ends = (total - x) / sigma, (total - x - 2 - a) / sigma
            return np.log(special.ndtr(ends[0]) - special.ndtr(ends[1]))

        breaks = total + sigma * np.arange(-8, 9)
        return log_integral(log_integrand, a, 1, breaks) - np.log((1 - a) * (2 + a))

    return Slopes(model, np.array([total]), white(sigma, 1), exact, 1e-3)


def moving_hierarchy(rng):
    """Four effects about a trend, with a scatter that may be near zero."""
    sigma, trend = log_uniform(rng, 1e-3, 1), np.arange(4.0)
    data = rng.normal(0.3 * trend, np.hypot(0.5, sigma))

    def model(a):
        prior = {
            "scatter": dist.HalfNormal(1 + a),
            "effects": lambda p: dist.Normal(a * trend, p["scatter"]),
        }
        return mj.Model(lambda p: p["effects"], prior)

    def exact(a):
        def log_integrand(s):
            fit = log_normal(data, a * trend, np.hypot(s[:, None], sigma)).sum(1)
            return fit + stats.halfnorm.logpdf(s, 0, 1 + a)

        return log_integral(log_integrand, 0, 9)

    return Slopes(model, data, white(sigma, 4), exact, 1e-3)


def moving_shares(rng):
    """Three shares under a Dirichlet prior, from between ten and a hundred million counts."""
    counts = rng.multinomial(int(log_uniform(rng, 10, 1e8)), rng.dirichlet([4, 4, 4])) * 1.0
    start, direction = np.array([2.0, 3, 1.5]), np.array([1.0, -1, 2])

    def model(a):
        prior = {"shares": dist.Dirichlet(start + a * direction)}
        return mj.LikelihoodModel(lambda p, y: y @ jnp.log(p["shares"] * y.sum() / (y + 1)), prior)

    def log_rise(x, step):
        """ln Gamma(x + step) - ln Gamma(x), by a series that keeps its digits."""
        return sum(special.polygamma(k, x) * step ** (k + 1) / factorial(k + 1) for k in range(8))

    def exact(a):
        def log_beta(x):
            return log_rise(x, a * direction).sum() - log_rise(x.sum(), a * direction.sum())

        return log_beta(start + counts) - log_beta(start)

    return Slopes(model, counts, None, exact, 1e-2)


PROGRAMS = [
    *(Program(moving_prior, 12, (kind,)) for kind in PRIORS),
    *(Program(make, 12) for make in (cut_by_a_bound, beside_a_cliff, moving_ridge)),
    *(Program(make, 12) for make in (moving_hierarchy, moving_shares)),
]
