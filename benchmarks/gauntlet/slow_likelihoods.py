"""Slow codes that give ln L: alone, or as a factor beside a vector."""

import numpy as np
from scipy import special, stats

import moped_jax as mj
from benchmarks.gauntlet.problem import Problem, Program, log_uniform, orthonormal, uniform, white
from benchmarks.gauntlet.slow import TIMES, decay
from benchmarks.gauntlet.truths import Truth, average, log_normal

BOX = [(0, 4), (0, 4)]


def only_ln_l(function, bounds, truth):
    """``function`` takes the parameters as one vector."""
    names = [f"x{index}" for index in range(len(bounds))]
    code = mj.external_mean(lambda p: [function(np.array([p[name] for name in names]))], 1)
    model = mj.LikelihoodModel(lambda p, _: code(p)[0], uniform(names, bounds))
    return Problem(model, np.zeros(1), None, truth)


def of_a_mean(rng, mean, bounds, true, sigma):
    data = rng.normal(mean(*true), sigma)

    def log_likelihood(u, v):
        return log_normal(data, mean(u, v), sigma).sum(-1)

    return only_ln_l(lambda x: log_likelihood(*x), bounds, lambda: average(log_likelihood, bounds))


def peak(rng, centre, width):
    """A tilted Gaussian. Its widths are from a third of this one to the whole."""
    axes = (
        orthonormal(rng, len(centre), len(centre)) * width * log_uniform(rng, 1 / 3, 1, len(centre))
    )
    return stats.multivariate_normal(centre, axes @ axes.T)


def ln_l_gaussian(rng, size):
    """It lies six widths or more inside the unit box, so its evidence is one."""
    own = peak(rng, rng.uniform(0.3, 0.7, size), log_uniform(rng, 0.005, 0.05))
    return only_ln_l(own.logpdf, [(0, 1)] * size, lambda: Truth(0.0))


def ln_l_two_peaks(rng, size):
    """The second is from half to twice as wide, and holds from a tenth to ten times as much."""
    width, weight = log_uniform(rng, 0.005, 0.015), log_uniform(rng, 0.1, 10)
    first = rng.uniform(0.2, 0.8, size)
    while np.linalg.norm((second := rng.uniform(0.2, 0.8, size)) - first) < 0.25:
        pass
    peaks = peak(rng, first, width), peak(rng, second, width * log_uniform(rng, 0.5, 2))

    def function(x):
        return np.logaddexp(peaks[0].logpdf(x), peaks[1].logpdf(x) + np.log(weight))

    return only_ln_l(function, [(0, 1)] * size, lambda: Truth(np.log1p(weight)))


def ln_l_mirror(rng):
    """The data fix the square of a parameter, and a slight tilt weighs its two signs."""
    tilt, sigma = log_uniform(rng, 1e-4, 0.05), log_uniform(rng, 0.03, 0.3)

    def mean(u, v):
        return decay(u**2, v) + tilt * u * np.cos(9 * TIMES)

    return of_a_mean(rng, mean, [(-2, 3), (0, 4)], rng.uniform(0.7, 1.8, 2), sigma)


def ln_l_edge(rng):
    """The truth lies up to a few sigma outside a corner of the prior."""
    sigma = log_uniform(rng, 0.02, 0.3)
    return of_a_mean(rng, decay, [(1, 4), (1, 4)], 1 + sigma * rng.uniform(-0.8, 0.3, 2), sigma)


def ln_l_ridge(rng):
    """The data fix little but the product of the two parameters."""
    weak = log_uniform(rng, 0.01, 0.3)

    def mean(u, v):
        return u * v * (1 + TIMES) + weak * np.sin(u * TIMES)

    return of_a_mean(rng, mean, [(0.1, 4)] * 2, rng.uniform(0.5, 2, 2), log_uniform(rng, 0.3, 3))


def ln_l_cut(rng, nothing):
    """The code gives ``nothing`` beyond a plane, from a width before the peak to four past it."""
    own = peak(rng, rng.uniform(0.3, 0.7, 3), log_uniform(rng, 0.01, 0.05))
    normal, widths = orthonormal(rng, 3, 1)[:, 0], rng.uniform(-1, 4)
    edge = normal @ own.mean + widths * np.sqrt(normal @ own.cov @ normal)

    def function(x):
        return own.logpdf(x) if normal @ x < edge else nothing

    return only_ln_l(function, [(0, 1)] * 3, lambda: Truth(special.log_ndtr(widths)))


def ln_l_line(rng):
    """A narrow line anywhere in the band. Away from it, ln L barely changes with its place."""
    width, height = rng.uniform(0.02, 0.06), rng.uniform(2, 6)

    def mean(u, v):
        return u * (1 + TIMES) + height * np.exp(-0.5 * ((TIMES - v) / width) ** 2)

    return of_a_mean(rng, mean, [(0, 30), (0, 1)], rng.uniform([0, 0], [30, 1]), 1.0)


def ln_l_floor(rng):
    """Two peaks on a floor, as when a tiny number is added to L before its logarithm is taken."""
    peaks = [peak(rng, rng.uniform(0.2, 0.8, 2), log_uniform(rng, 0.005, 0.03)) for _ in range(2)]

    def function(x):
        return np.log(sum(own.pdf(x) for own in peaks) + 1e-30)

    return only_ln_l(function, [(0, 1)] * 2, lambda: Truth(np.log(2)))


def slow_factor(rng):
    """One call gives a vector, and a skewed ln L that is about as telling and a little at odds."""
    sigma, true = log_uniform(rng, 0.05, 0.5), rng.uniform(1, 3, 2)
    data, width = rng.normal(decay(*true), sigma), sigma * log_uniform(rng, 0.3, 3)
    centre = true.prod() + width * rng.normal()

    def term(u, v):
        pull = (u * v - centre) / width
        return pull - 2 * np.logaddexp(0, pull) - 0.05 * pull**2

    code = mj.external_mean(lambda p: np.append(decay(**p), term(**p)), len(TIMES) + 1)
    model = mj.Model(lambda p: code(p)[:-1], uniform("uv", BOX), factor=lambda p: code(p)[-1])

    def log_likelihood(u, v):
        return (log_normal(data, decay(u, v), sigma) + term(u, v) / len(data)).sum(-1)

    return Problem(model, data, white(sigma, len(data)), lambda: average(log_likelihood, BOX))


PROGRAMS = [
    *(Program(ln_l_gaussian, 8, (size,)) for size in (2, 6)),
    Program(ln_l_edge, 12),
    Program(slow_factor, 12),
]
UNANSWERED = [
    *(Program(ln_l_two_peaks, 16, (size,)) for size in (2, 4)),
    Program(ln_l_mirror, 12),
    Program(ln_l_ridge, 8),
    *(Program(ln_l_cut, 6, (nothing,)) for nothing in (-np.inf, -1e30)),
    Program(ln_l_line, 8),
    Program(ln_l_floor, 6),
]
"""Here a flag is a right outcome."""
