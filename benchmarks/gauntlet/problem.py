"""What a problem is, and the parts that many are built from."""

import dataclasses
import zlib
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import moped_jax as mj
from benchmarks.gauntlet.truths import Truth, average, log_normal
from moped_jax.priors.entries import template_of


@dataclasses.dataclass(frozen=True)
class Problem:
    model: mj.Model | mj.LikelihoodModel
    data: np.ndarray
    noise: mj.Noise | None
    truth: Callable[[], Truth]

    @property
    def parameters(self):
        return sum(int(np.prod(x.shape)) for x in template_of(self.model.entries).values())


@dataclasses.dataclass(frozen=True)
class Program:
    """The problems ``make(rng, *options)``, which differ only in arrays and so compile once.

    The family is named after ``make``. If ``batch`` is true, they differ only in their data.
    """

    make: Callable[..., Problem]
    seeds: int
    options: tuple = ()
    batch: bool = False

    @property
    def family(self):
        return self.make.__name__

    @property
    def name(self):
        return "-".join([self.family, *(getattr(x, "__name__", str(x)) for x in self.options)])

    def problem(self, seed):
        rng = np.random.default_rng([zlib.crc32(self.name.encode()), seed])
        return self.make(rng, *self.options)


def white(sigma, size):
    return mj.DiagonalNoise(sigma=np.full(size, sigma, float))


def uniform(names, bounds):
    return {n: dist.Uniform(*ends) for n, ends in zip(names, np.array(bounds, float), strict=True)}


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def orthonormal(rng, rows, columns):
    return np.linalg.qr(rng.normal(size=(rows, columns)))[0]


def on_a_grid(rng, mean, bounds, true, sigma):
    """White noise on ``mean(xp, u)`` or ``mean(xp, u, v)``, with uniform priors.

    Here and throughout, ``xp`` is ``jax.numpy`` for the model and ``numpy`` for the truth.
    """
    names = "uv"[: len(bounds)]
    with np.errstate(all="ignore"):
        data = rng.normal(mean(np, *true), sigma)
    model = mj.Model(lambda p: mean(jnp, *(p[name] for name in names)), uniform(names, bounds))

    def truth():
        return average(lambda *point: log_normal(data, mean(np, *point), sigma).sum(-1), bounds)

    return Problem(model, data, white(sigma, len(data)), truth)
