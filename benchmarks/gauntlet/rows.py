"""Surveys for a rare source: most spectra have one known line, and the seeds are the exceptions.

Seed 0 is a usual spectrum. The others add a second line, or move the first.
"""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import signal, special, stats

import moped_jax as mj
from benchmarks.gauntlet.problem import Problem, Program, white
from benchmarks.gauntlet.truths import average, log_normal

CHANNELS = np.arange(800.0)
ENDS = [(0, 799)]


def line(xp, centre):
    return xp.exp(-0.5 * ((CHANNELS - centre) / 1.5) ** 2)


def sources(rng, height, moves=False):
    """The lines of one spectrum, of which the seed sets the heights."""
    seed = rng.bit_generator.seed_seq.entropy[1]
    first, second = 1 - moves * (seed % 2), [0, 1.3, 1, 0.9, 0.6, 1.1][seed % 6]
    return height * (first * line(np, 100.0) + second * line(np, rng.uniform(150, 750)))


def log_amplitudes(shapes, data, fixed):
    """ln Z of these shapes with the ``fixed`` ones, where amplitudes and noise are N(0, 1)."""
    design = np.concatenate(
        [shapes[:, None], np.broadcast_to(fixed, (len(shapes), *fixed.shape))], 1
    )
    gram, match = design @ design.mT + np.eye(design.shape[1]), design @ data
    fitted = np.linalg.solve(gram, match[..., None])[..., 0]
    return log_normal(data).sum() + ((match * fitted).sum(1) - np.linalg.slogdet(gram)[1]) / 2


def rare_source(rng, kind):
    """In white noise: a ``faint``, ``bright`` or ``moved`` line, or one on a ``sloping`` continuum
    that dwarfs it. Or a bright line in ``correlated`` noise."""
    slopes = 30 * np.vander(CHANNELS / 400 - 1, 2).T[: 2 * (kind == "sloping")]
    memory = 0.5 * (kind == "correlated")

    def whitened(rows):
        return signal.lfilter([1, -memory], [1], rows)

    noise = signal.lfilter([1], [1, -memory], rng.normal(size=len(CHANNELS)))
    data = (
        sources(rng, 4.5 if kind == "faint" else 8, kind == "moved") + 0.7 * slopes.sum(0) + noise
    )
    prior = {"a": dist.Normal(0, 8), "c": dist.Uniform(*ENDS[0])}
    if kind == "sloping":
        prior["b"] = dist.Normal(0, 1).expand([2])
    model = mj.Model(
        lambda p: p["a"] * line(jnp, p["c"]) + (p["b"] @ slopes if "b" in p else 0), prior
    )

    def truth():
        def log_marginal(centre):
            return log_amplitudes(whitened(8 * line(np, centre)), whitened(data), slopes)

        return average(log_marginal, ENDS, 600)

    if kind != "correlated":
        return Problem(model, data, white(1, len(data)), truth)
    root = np.tril(memory ** np.abs(CHANNELS - CHANNELS[:, None]))
    return Problem(model, data, mj.DenseNoise(root @ root.T), truth)


def rare_counts(rng):
    """The same in Poisson counts, on a known background."""
    data = rng.poisson(2 + sources(rng, 20)).astype(float)
    prior = {"a": dist.Uniform(0, 60), "c": dist.Uniform(*ENDS[0])}
    model = mj.poisson_model(lambda p: 2 + p["a"] * line(jnp, p["c"]), prior)
    nodes, weights = special.roots_legendre(60)

    def log_marginal(centre):
        near = np.clip(np.rint(centre).astype(int) + np.arange(-12, 13), -1, len(data))
        shapes = np.exp(-0.5 * ((near - centre) / 1.5) ** 2) * ((near >= 0) & (near < len(data)))
        added = 30 * (1 + nodes[:, None, None]) * shapes
        gains = (data[near % len(data)] * np.log1p(added / 2) - added).sum(-1)
        return special.logsumexp(gains, 0, weights[:, None] / 2)

    constant = stats.poisson.logpmf(data, 2).sum()
    return Problem(model, data, None, lambda: average(log_marginal, ENDS, 600).plus(constant))


KINDS = "faint", "bright", "moved", "sloping", "correlated"
PROGRAMS = [
    *(Program(rare_source, 12, (kind,), batch=True) for kind in KINDS),
    Program(rare_counts, 12, batch=True),
]
