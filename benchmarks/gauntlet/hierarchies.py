"""Models with dozens or hundreds of parameters, most of which are easy given the few others."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import numpyro.distributions as dist
from numpyro import sample
from scipy import special, stats

import moped_jax as mj
from benchmarks.gauntlet import lensing as spectra
from benchmarks.gauntlet.problem import Problem, Program, log_uniform, white
from benchmarks.gauntlet.truths import (
    around_the_peak,
    average,
    integral,
    log_linear,
    log_normal,
    product,
)


@dataclasses.dataclass(frozen=True)
class Hierarchy(Problem):
    written: Callable[[], None] | None = None
    """The same model for NumPyro's own samplers."""


def from_numpyro(written, truth):
    return Hierarchy(*mj.from_numpyro(written), None, truth, written)


def with_sites(model, data, noise, truth, observed):
    """``observed(p)`` is the distribution of the data."""

    def written():
        sample("y", observed({k: sample(k, own) for k, own in model.prior.items()}), obs=data)

    return Hierarchy(model, data, noise, truth, written)


def effects(centre, spread, count, style):
    if style == "centred":
        return sample("effect", dist.Normal(centre, spread).expand([count, 1]))
    return centre + spread * sample("z", dist.Normal(0, 1).expand([count, 1]))


def log_half_normal(log_scale):
    """The density of the logarithm of a standard half-normal."""
    return log_normal(np.exp(log_scale)) + np.log(2) + log_scale


def random_intercepts(rng, groups, style, noise=0.55):
    """Fifteen measurements of each group. With little ``noise``, the effects are all but known."""
    y = rng.normal(rng.normal(0, 0.25, (groups, 1)), noise, (groups, 15))
    means, within = y.mean(1), y.var(1).sum() * 15

    def written():
        level = sample("level", dist.Normal(0, 1.5))
        spread, sigma = (sample(name, dist.HalfNormal(1)) for name in ("spread", "sigma"))
        sample("y", dist.Normal(effects(level, spread, groups, style), sigma), obs=y)

    def log_marginal(spread, sigma):
        v = spread**2 + sigma**2 / 15
        f = -0.5 * (y.size * np.log(2 * np.pi) + within / sigma**2 + means @ means / v)
        f -= 14 * groups * np.log(sigma) + groups / 2 * np.log(15 * v)
        f += (means.sum() / v) ** 2 / (2 * (groups / v + 1 / 2.25))
        f -= 0.5 * np.log1p(2.25 * groups / v)
        return f + stats.halfnorm.logpdf(spread) + stats.halfnorm.logpdf(sigma)

    return from_numpyro(written, lambda: integral(log_marginal, [(0, 1), (noise / 2, 2 * noise)]))


def many_rates(rng, count):
    """Rates that cannot be negative, a third of which are truly zero."""
    shapes, true = rng.uniform(0.2, 1, (count, 20)), rng.uniform(5, 80, (count, 1))
    counts = rng.poisson(true * (np.arange(count) % 3 > 0)[:, None] * shapes + 3)

    def rates(p):
        return p["a"][:, None] * shapes + 3

    def of_one(n, shape):
        return average(lambda a: stats.poisson.logpmf(n, a * shape + 3).sum(1), [(0, 200)], 60)

    model = mj.poisson_model(rates, {"a": dist.Uniform(0, 200).expand([count])})
    return with_sites(
        model,
        counts,
        None,
        lambda: product(map(of_one, counts, shapes)),
        lambda p: dist.Poisson(rates(p)),
    )


def _mixed_model(y, x, observed, log_likelihoods):
    """``log_likelihoods(slope, effects)`` has a row for each group and a column for each effect."""
    grid = np.linspace(-6, 6, 241)

    def written():
        level, slope = (sample(name, dist.Normal(0, 1.5)) for name in ("level", "slope"))
        spread = sample("spread", dist.HalfNormal(1))
        sample("y", observed(effects(level, spread, len(y), "not") + slope * x), obs=y)

    def log_marginal(point):
        level, slope, log_spread = point
        table = log_likelihoods(slope, level + np.exp(log_spread) * grid)
        groups = special.logsumexp(table + log_normal(grid) + np.log(0.05), 1)
        return groups.sum() + log_normal(point[:2], 0, 1.5).sum() + log_half_normal(log_spread)

    def truth():
        return around_the_peak(lambda points: np.array(list(map(log_marginal, points))), 3, 256)

    return from_numpyro(written, truth)


def probit_effects(rng, groups):
    """Each subject answers yes or no twelve times, under two treatments."""
    x = np.arange(12) % 2 - 0.5
    y = 1.0 * (rng.normal(rng.normal(0.3, 0.9, (groups, 1)) + 0.6 * x) > 0)

    def log_likelihoods(slope, grid):
        means = grid + slope * x[:, None]
        return y @ special.log_ndtr(means) + (1 - y) @ special.log_ndtr(-means)

    return _mixed_model(y, x, lambda m: dist.Bernoulli(jax.scipy.special.ndtr(m)), log_likelihoods)


def poisson_effects(rng, groups):
    """Four counts at each site."""
    x = rng.normal(size=(groups, 4))
    y = 1.0 * rng.poisson(np.exp(rng.normal(0.5, 0.7, (groups, 1)) + 0.3 * x))

    def log_likelihoods(slope, grid):
        fixed = (slope * x * y - special.gammaln(y + 1)).sum(1, keepdims=True)
        return fixed + np.outer(y.sum(1), grid) - np.outer(np.exp(slope * x).sum(1), np.exp(grid))

    return _mixed_model(y, x, lambda m: dist.Poisson(jnp.exp(m)), log_likelihoods)


def varying_slopes(rng, groups):
    """A line for each subject, whose intercept and slope are correlated."""
    design = np.vander(np.linspace(-1, 1, 10), 2)
    lines = rng.multivariate_normal([0.5, 1], [[0.25, 0.15], [0.15, 0.5]], groups)
    y = rng.normal(lines @ design.T, 0.5)

    def written():
        mean = sample("mean", dist.Normal(0, 2).expand([2]))
        scales = sample("scales", dist.HalfNormal(1).expand([2]))
        root = scales[:, None] * sample("root", dist.LKJCholesky(2, 2.0))
        z, sigma = sample("z", dist.Normal().expand([groups, 2])), sample("s", dist.HalfNormal(1))
        sample("y", dist.Normal((mean + z @ root.T) @ design.T, sigma), obs=y)

    def log_marginal(point):
        mean, (a, b, sigma), rho = point[:2], np.exp(point[2:5]), np.tanh(point[5])
        between = design @ [[a * a, rho * a * b], [rho * a * b, b * b]] @ design.T
        fit = stats.multivariate_normal(design @ mean, between + sigma**2 * np.eye(10)).logpdf(y)
        prior = log_normal(mean, 0, 2).sum() + log_half_normal(point[2:5]).sum()
        return fit.sum() + prior + np.log(0.75 * (1 - rho**2) ** 2)

    def truth():
        return around_the_peak(lambda points: np.array(list(map(log_marginal, points))), 6, 1024)

    return from_numpyro(written, truth)


def latent_walk(rng, steps):
    """A random walk seen through noise. The sizes of both are unknown."""
    y = rng.normal(np.cumsum(rng.normal(0, 0.2, steps)), 0.5)
    levels, axes = np.linalg.eigh(np.minimum.outer(*[np.arange(1.0, steps + 1)] * 2))

    def written():
        step, sigma = (sample(name, dist.HalfNormal(1)) for name in ("step", "sigma"))
        sample("y", dist.Normal(sample("x", dist.GaussianRandomWalk(step, steps)), sigma), obs=y)

    def log_marginal(step, sigma):
        fit = log_normal(y @ axes, 0, np.sqrt(step**2 * levels + sigma**2)).sum(1, keepdims=True)
        return fit + stats.halfnorm.logpdf(step) + stats.halfnorm.logpdf(sigma)

    return from_numpyro(written, lambda: integral(log_marginal, [(0, 1), (0.1, 1.2)]))


def logistic_regression(rng, predictors):
    """On 1,000 cases, whose predictors are correlated."""
    x = rng.normal(size=(1000, predictors)) + 0.5 * rng.normal(size=(1000, 1))
    y = 1.0 * (rng.logistic(x @ rng.normal(0, 0.2, predictors)) > 0)

    def written():
        beta = sample("beta", dist.Normal(0, 0.5).expand([predictors]))
        sample("y", dist.Bernoulli(logits=x @ beta), obs=y)

    def log_posterior(beta):
        return special.log_expit(beta @ x.T * (2 * y - 1)).sum(1) + log_normal(beta, 0, 0.5).sum(1)

    return from_numpyro(written, lambda: around_the_peak(log_posterior, predictors, 16384))


def horseshoe(rng, count):
    """Sparse means, each with a scale of its own. The answer may be a flag."""
    y = rng.normal(rng.normal(0, 5, count) * (np.arange(count) % 8 == 0))
    grid = np.linspace(-20, 20, 801)

    def written():
        scale = sample("overall", dist.HalfCauchy(1)) * sample(
            "own", dist.HalfCauchy(1).expand([count])
        )
        sample("y", dist.Normal(scale * sample("z", dist.Normal().expand([count])), 1), obs=y)

    def log_marginal(log_overall):
        sigma = np.sqrt(1 + np.exp(2 * (log_overall + grid)))
        table = log_normal(y[:, None, None], 0, sigma) - np.log(np.pi * np.cosh(grid) / 0.05)
        return special.logsumexp(table, 2).sum(0) - np.log(np.pi * np.cosh(log_overall[:, 0]))

    return from_numpyro(written, lambda: integral(log_marginal, [(-12, 4)], 30))


def line_among_nuisances(rng, count):
    """A narrow line at an unknown place, on a continuum that has many amplitudes."""
    x = np.linspace(0, 1, 600)
    continuum = np.cos(np.pi * np.outer(x, np.arange(count)))

    def line(xp, centre):
        return 5 * xp.exp(-0.5 * ((x - centre) / 0.002) ** 2)

    def mean(p):
        return continuum @ p["amplitudes"] + p["height"] * line(jnp, p["centre"])

    y = rng.normal(continuum @ rng.normal(size=count) + log_uniform(rng, 0.6, 3) * line(np, 0.37))
    prior = {"centre": dist.Uniform(0, 1), "height": dist.Normal()}
    prior["amplitudes"] = dist.Normal().expand([count])
    inverse = np.linalg.inv(np.eye(len(x)) + continuum @ continuum.T)

    def log_marginal(centre):
        pivot = 1 + np.sum(line(np, centre) @ inverse * line(np, centre), 1)
        return ((line(np, centre) @ inverse @ y) ** 2 / pivot - np.log(pivot)) / 2

    def truth():
        return average(log_marginal, [(0, 1)], 1000).plus(log_linear(continuum, y))

    return Hierarchy(mj.Model(mean, prior), y, white(1, len(x)), truth)


def unknown_signs(rng, count):
    """Two of the parameters enter squared, which gives four modes. The answer may be a flag."""
    y = rng.normal(np.r_[rng.uniform(1, 2, 2), rng.normal(size=count - 2)], 0.1)
    power = np.where(np.arange(count) < 2, 2, 1)

    def of_one(value, power):
        return integral(lambda a: log_normal(a, 0.3) + log_normal(value, a**power, 0.1), [(-9, 9)])

    model = mj.Model(
        lambda p: jnp.where(power == 2, p["a"] ** 2, p["a"]),
        {"a": dist.Normal(0.3).expand([count])},
    )
    return Hierarchy(model, y, white(0.1, count), lambda: product(map(of_one, y, power)))


def lensing(rng):
    """Five parameters with a bent degeneracy, and 45 nuisances, on 1,000 correlated points."""
    place = np.arange(1000)
    covariance = 0.5 * 0.8 ** np.abs(place - place[:, None]) + 0.5 * np.eye(1000)
    covariance += 0.1 * (place % 25 == place[:, None] % 25)
    root, (low, high) = np.linalg.cholesky(covariance), spectra.BOUNDS.T
    true = np.array([0.3, 0.8, 0.96, -1, 0.5]), rng.normal(size=45)
    y = spectra.mean(np, *true) + root @ rng.normal(size=1000)
    prior = {"hard": dist.Uniform(low, high), "nuisance": dist.Normal().expand([45])}
    model = mj.Model(lambda p: spectra.mean(jnp, p["hard"], p["nuisance"]), prior)
    return with_sites(
        model,
        y,
        mj.DenseNoise(covariance),
        lambda: spectra.truth(y, covariance),
        lambda p: dist.MultivariateNormal(model.mean(p), scale_tril=root),
    )


PROGRAMS = [
    *(Program(random_intercepts, 6, (n, style)) for n in (37, 300) for style in ("centred", "not")),
    Program(random_intercepts, 4, (40, "centred", 0.05)),
    *(Program(many_rates, 6, (count,)) for count in (39, 200)),
    Program(probit_effects, 6, (31,)),
    Program(poisson_effects, 6, (200,)),
    Program(varying_slopes, 6, (30,)),
    Program(latent_walk, 6, (200,)),
    Program(logistic_regression, 6, (100,)),
    Program(lensing, 4),
    Program(line_among_nuisances, 6, (40,)),
]
UNANSWERED = [Program(horseshoe, 4, (50,)), Program(unknown_signs, 4, (80,))]
