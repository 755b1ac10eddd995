"""Posteriors with one mode that is far from a Gaussian."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.stats import norm

import moped_jax as mj
from benchmarks.gauntlet.problem import Problem, Program, log_uniform, on_a_grid, orthonormal, white
from benchmarks.gauntlet.truths import (
    Truth,
    log_linear,
    log_normal,
    log_normal_mass,
    normal_average,
    product,
)


def rotated(rng, link, settings, sigma):
    """Each datum measures ``link(xp, z, *settings)`` of one rotated axis z.

    The standard normal prior is the same after the rotation, so Z is a product over the axes.
    """
    size = len(sigma)
    rotation = orthonormal(rng, size, size)
    data = rng.normal(link(np, rng.normal(size=size), *settings), sigma)
    prior = {"x": dist.Normal(0, 1).expand([size])}
    model = mj.Model(lambda p: link(jnp, rotation @ p["x"], *settings), prior)

    def factor(y, sigma, *settings):
        return normal_average(lambda z: log_normal(y, link(np, z, *settings), sigma))

    noise = mj.DiagonalNoise(sigma=sigma)
    return Problem(model, data, noise, lambda: product(map(factor, data, sigma, *settings)))


def rotated_product(rng, dimensions):
    """Skewed and shouldered factors, some tightly measured and some hardly at all."""

    def link(xp, z, growth, shoulder):
        return xp.exp(growth * z) + shoulder * xp.tanh(2 * z)

    settings = rng.uniform(0.3, 1, dimensions), rng.uniform(0, 0.7, dimensions)
    return rotated(rng, link, settings, log_uniform(rng, 0.05, 1, dimensions))


def bent_ridges(rng, pairs):
    """Rotated pairs (u, v), where u is measured loosely and v - bend u^2 tightly."""
    rotation, bend = orthonormal(rng, 2 * pairs, 2 * pairs), rng.uniform(0.3, 1.5, pairs)
    sigma = np.r_[rng.uniform(0.7, 2, pairs), log_uniform(rng, 0.03, 0.3, pairs)]

    def mean(xp, x):
        u, v = (rotation @ x).reshape(2, pairs)
        return xp.concatenate([u, v - bend * u**2])

    def factor(y, sigma, bend):
        spreads = np.array([sigma[0], np.hypot(1, sigma[1])])
        return normal_average(lambda u: log_normal(y, np.c_[u, -bend * u**2], spreads).sum(1))

    def truth():
        return product(map(factor, data.reshape(2, -1).T, sigma.reshape(2, -1).T, bend))

    data = rng.normal(mean(np, rng.normal(size=2 * pairs)), sigma)
    model = mj.Model(lambda p: mean(jnp, p["x"]), {"x": dist.Normal(0, 1).expand([2 * pairs])})
    return Problem(model, data, mj.DiagonalNoise(sigma=sigma), truth)


def funnels(rng, groups, form):
    """Group effects with an unknown spread, in the centred form or the non-centred one."""
    if form == "centred":
        return _centred_funnel(rng, groups)
    sigma = log_uniform(rng, 0.3, 1.5, groups)
    data = rng.normal(rng.normal(0, 5) + rng.lognormal() * rng.normal(size=groups), sigma)
    prior = {"mean": dist.Normal(0, 5), "spread": dist.LogNormal(0, 1)}
    prior["z"] = dist.Normal(0, 1).expand([groups])
    model = mj.Model(lambda p: p["mean"] + p["spread"] * p["z"], prior)

    def log_marginal(log_spread):
        design = np.insert(np.exp(log_spread)[..., None] * np.eye(groups), 0, 5, axis=-1)
        return log_linear(design / sigma[:, None], data / sigma) - np.log(sigma).sum()

    return Problem(model, data, mj.DiagonalNoise(sigma=sigma), lambda: normal_average(log_marginal))


def _centred_funnel(rng, groups):
    """The effects' own distribution is part of the likelihood, under a wide prior."""
    data = rng.normal(rng.lognormal() * rng.normal(size=groups))

    def log_likelihood(p, y):
        return (norm.logpdf(y, p["x"]) + norm.logpdf(p["x"], 0, jnp.exp(p["v"]))).sum()

    def log_marginal(v):
        joint = 1 / (np.exp(-2 * v) + 10.0**-2)
        overlap = log_normal(0, 0, np.hypot(np.exp(v), 10))
        return (overlap + log_normal(data, 0, np.sqrt(1 + joint))).sum(1)

    prior = {"v": dist.Normal(0, 1), "x": dist.Normal(0, 10).expand([groups])}
    model = mj.LikelihoodModel(log_likelihood, prior)
    return Problem(model, data, None, lambda: normal_average(log_marginal))


def edges_and_corners(rng, dimensions):
    """Amplitudes in a unit box, most of which are truly on a face of it or a little beyond."""
    sigma = log_uniform(rng, 0.01, 0.2)
    beyond = sigma * rng.uniform(0, 3, dimensions)
    true = np.choose(rng.choice(3, dimensions, p=[0.6, 0.2, 0.2]), [-beyond, 1 + beyond, 0.5])
    if dimensions == 2:
        x = np.linspace(0, 1, 12)
        return on_a_grid(rng, lambda xp, u, v: u + v * x, [(0, 1), (0, 1)], true, sigma)
    design = orthonormal(rng, 40, dimensions)
    data = rng.normal(design @ true, sigma)
    model = mj.Model(lambda p: design @ p["a"], {"a": dist.Uniform(0, 1).expand([dimensions])})

    def truth():
        fit = data @ design
        masses = log_normal_mass(-fit / sigma, (1 - fit) / sigma) - log_normal(0, 0, sigma)
        return Truth(log_normal(data, design @ fit, sigma).sum() + masses.sum())

    return Problem(model, data, white(sigma, 40), truth)


PROGRAMS = [
    Program(bent_ridges, 30, (1,)),
    Program(bent_ridges, 10, (4,)),
    Program(funnels, 18, (8, "noncentred")),
    Program(funnels, 10, (9, "centred")),
    Program(edges_and_corners, 30, (2,)),
    Program(edges_and_corners, 20, (8,)),
    Program(rotated_product, 20, (10,)),
    Program(rotated_product, 10, (20,)),
    Program(rotated_product, 8, (30,)),
]
