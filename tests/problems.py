"""Problems with known evidences, for the tests and the benchmarks. No truth comes from our code."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import integrate, special, stats

import moped_jax as mj
from moped_jax.examples import pantheon, supernovae, toy

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
PANTHEON = {"flat": 836.5642, "curved": 835.6433, "wcdm": 834.4356, "w0wa": 833.9285}


@dataclasses.dataclass(frozen=True)
class Problem:
    model: Any
    data: Any
    noise: Any
    truth: float
    compression: str = "none"

    def solve(self, key, **options):
        """ln Z, its error, and whether it is marked reliable."""
        options = {"compression": self.compression, "progress": False, **options}
        result = mj.compare({"m": self.model}, self.data, self.noise, key=key, **options)
        return result.log_evidence["m"], result.log_evidence_error["m"], result.reliable


@functools.cache
def pantheon_set():
    """The four models, the distance moduli and their noise."""
    data = pantheon.load(SHARED / "pantheon_plus")
    return supernovae.models(data.redshift), data.distance_modulus, mj.DenseNoise(data.covariance)


def case(name):
    return np.loadtxt(SHARED / "cases" / f"{name}.csv", delimiter=",", skiprows=1)


def period_search(fiducial=None):
    times, data = case("period_search").T
    prior = {"A": dist.Uniform(0, 2), "f": dist.Uniform(1, 20), "phi": dist.Uniform(0, 2 * np.pi)}
    models = {
        "signal": mj.Model(
            lambda p: p["A"] * jnp.sin(2 * np.pi * p["f"] * times + p["phi"]), prior, fiducial
        ),
        "noise": mj.Model(lambda p: jnp.zeros(len(times)), {}),
    }
    return models, data, mj.DiagonalNoise(sigma=np.ones(len(times)))


def supernova(name):
    models, data, noise = pantheon_set()
    return Problem(models[name], data, noise, PANTHEON[name], "auto")


def toy_sine():
    row = case("toy_realisations")[0]
    return Problem(toy.models()["sine"], row[:20], toy.noise(), row[20])


def modes():
    """Three normalised Gaussians of unequal weight and width, 30 or more sigma apart."""
    centres = np.array([[-3.0, -2.0], [3.0, 2.5], [2.0, -3.5]])
    widths, weights = np.array([0.2, 0.1, 0.15]), np.array([0.6, 0.3, 0.1])

    def log_likelihood(p, data):
        squares = jnp.sum((p["x"] - centres) ** 2, 1) / widths**2
        return jnp.logaddexp.reduce(np.log(weights / (2 * np.pi * widths**2)) - squares / 2)

    model = mj.LikelihoodModel(log_likelihood, {"x": dist.Uniform(-5, 5).expand([2])})
    return Problem(model, np.zeros(1), None, -np.log(100))


def ridge():
    """y = x^2 to within 0.05, along a parabola many times as long."""
    prior = {"x": dist.Normal(0, 2), "y": dist.Normal(0, 3)}
    model = mj.Model(lambda p: jnp.stack([p["x"], p["y"] - p["x"] ** 2]), prior)

    def integrand(x):
        along = stats.norm.pdf(0.5, x, 1) * stats.norm.pdf(x, 0, 2)
        return along * stats.norm.pdf(x**2, 0, np.hypot(3, 0.05))

    truth = np.log(integrate.quad(integrand, -10, 10, epsabs=1e-13)[0])
    return Problem(model, np.array([0.5, 0.0]), mj.DiagonalNoise(sigma=[1, 0.05]), truth)


def _measured(data, sigma, low, high):
    """Each parameter measured once, under a uniform prior."""
    prior = {"x": dist.Uniform(low, high).expand([len(data)])}
    inside = stats.norm.cdf(high, data, sigma) - stats.norm.cdf(low, data, sigma)
    noise = mj.DiagonalNoise(sigma=np.full(len(data), sigma))
    return Problem(
        mj.Model(lambda p: p["x"], prior), data, noise, np.log(inside / (high - low)).sum()
    )


def edge():
    return _measured(np.array([1.1, 0.02]), 0.05, 0.0, 1.0)


def wide():
    return _measured(np.array([1234.5, -2718.3]), 1.0, -5000.0, 5000.0)


def plateau():
    """Flat at the top, inside radius 1, and flat again beyond radius 3."""

    def log_likelihood(p, data):
        return -0.5 * jnp.clip(jnp.sum(p["x"] ** 2), 1, 9)

    model = mj.LikelihoodModel(log_likelihood, {"x": dist.Uniform(-5, 5).expand([2])})
    top, floor = np.exp(-0.5), np.exp(-4.5)
    total = np.pi * top + 2 * np.pi * (top - floor) + (100 - 9 * np.pi) * floor
    return Problem(model, np.zeros(1), None, np.log(total / 100))


def linear(dimension):
    rng = np.random.default_rng(dimension)
    size = 4 * dimension
    lag = np.abs(np.subtract.outer(np.arange(dimension), np.arange(dimension)))
    design = rng.normal(size=(size, dimension)) @ np.linalg.cholesky(0.8**lag).T * 2 / size**0.5
    data = design @ rng.normal(size=dimension) + rng.normal(size=size)
    prior = {"x": dist.Normal(0, 1).expand([dimension])}
    model = mj.Model(lambda p: design @ p["x"], prior, {"x": np.zeros(dimension)})
    truth = stats.multivariate_normal(np.zeros(size), np.eye(size) + design @ design.T).logpdf(data)
    return Problem(model, data, mj.DiagonalNoise(sigma=np.ones(size)), truth, "moped")


NEED_DATA = {name: functools.partial(supernova, name) for name in PANTHEON} | {"toy": toy_sine}
PROBLEMS = {
    **NEED_DATA,
    **{make.__name__: make for make in (modes, ridge, edge, wide, plateau)},
    **{f"linear {d}": functools.partial(linear, d) for d in (10, 30, 50)},
}


TIMES = np.linspace(0, 1, 40)


def linear_model(design, offset=0.0, mean=0.0, sd=1.0):
    """A model of one vector parameter, with its fiducial away from the prior's mean."""
    size = design.shape[1]
    mean, sd = np.broadcast_to(mean, size), np.broadcast_to(sd, size)
    offset = np.broadcast_to(offset, len(design))
    prior = {"x": dist.Normal(mean, sd)}
    return mj.Model(lambda p: offset + design @ p["x"], prior, {"x": mean + 0.7 * sd})


def linear_truth(data, covariance, design, offset=0.0, mean=0.0, sd=1.0):
    centre = offset + design @ np.broadcast_to(mean, design.shape[1])
    return stats.multivariate_normal(centre, covariance + (design * sd) @ (design * sd).T).logpdf(
        data
    )


def polynomials():
    """A line and a parabola with unit noise: the cheapest pair to compile."""
    designs = {"line": np.vander(TIMES, 2), "parabola": np.vander(TIMES, 3)}
    models = {name: linear_model(design) for name, design in designs.items()}
    data = 0.5 * TIMES + np.random.default_rng(0).normal(size=len(TIMES))
    return models, data, unit_noise(), designs


def decay(low=0.5, high=4.0, times=TIMES):
    """A nonlinear model of one parameter."""
    prior = {"rate": dist.Uniform(low, high)}
    return mj.Model(lambda p: 3 * jnp.exp(-p["rate"] * times), prior, {"rate": 2.0})


def decay_truth(data, sigma=1.0, low=0.5, high=4.0, times=TIMES):
    nodes, weights = np.polynomial.legendre.leggauss(400)
    rates = low + (high - low) * (nodes + 1) / 2
    means = 3 * np.exp(-rates[:, None] * times)
    log_likelihoods = stats.norm.logpdf(np.asarray(data)[..., None, :], means, sigma).sum(-1)
    return special.logsumexp(log_likelihoods, -1, b=weights / 2)


def decay_data(*shape, seed=1):
    return 3 * np.exp(-2 * TIMES) + np.random.default_rng(seed).normal(size=(*shape, len(TIMES)))


def unit_noise():
    return mj.DiagonalNoise(sigma=np.ones(len(TIMES)))


def poisson_spectrum(line=3.0):
    energy, counts = case("poisson_spectrum").T
    prior, fiducial = {"a": dist.Uniform(10, 100), "g": dist.Uniform(1, 3)}, {"a": 50, "g": 2}

    def continuum(p):
        return p["a"] * energy ** -p["g"]

    def with_line(p):
        return continuum(p) + p["s"] * np.exp(-(((energy - 6.4) / 0.15) ** 2) / 2)

    return {
        "continuum": mj.poisson_model(continuum, prior, fiducial),
        "line": mj.poisson_model(
            with_line, prior | {"s": dist.Uniform(0, 10)}, fiducial | {"s": line}
        ),
    }, counts


def red_noise():
    frequency, data = case("red_noise").T
    prior = {"N": dist.Uniform(0.2, 2), "A": dist.Uniform(0, 1)}

    def model(prior):
        return mj.gaussian_model(
            lambda p: 0.0, lambda p: p["N"] + p["A"] * frequency ** -p.get("g", 1.0), prior
        )

    return {"flicker": model(prior), "free": model(prior | {"g": dist.Uniform(0, 2)})}, data


def on_a_grid(mean, data, sigma, low, high):
    """ln Z for one parameter with a uniform prior. ``mean`` takes a column of its values."""
    nodes, weights = special.roots_legendre(600)
    means = mean(low + (high - low) * (nodes[:, None] + 1) / 2)
    return special.logsumexp(stats.norm.logpdf(data, means, sigma).sum(-1), b=weights / 2)
