"""Posteriors with many modes, or with mass that is easy to miss."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.stats import norm
from scipy import special

import moped_jax as mj
from benchmarks.gauntlet.geometry import rotated
from benchmarks.gauntlet.problem import Problem, Program, log_uniform, orthonormal, uniform, white
from benchmarks.gauntlet.truths import Truth, average, integral, log_normal, normal_average, product


def signs(rng, count, kind):
    """Amplitudes that enter squared. An off-centre prior makes their 2^count modes unequal."""
    data = rng.normal(rng.uniform(1.2, 2.5, count) ** 2, 0.15)
    centres, box = rng.normal(0, 0.8, count), [(-4, 4)]
    prior = dist.Uniform(*box[0]).expand([count]) if kind == "centred" else dist.Normal(centres, 2)

    def factor(y, centre):
        if kind == "centred":
            return average(lambda a: log_normal(y, a**2, 0.15), box)
        return normal_average(lambda a: log_normal(y, a**2, 0.15), centre, 2)

    model = mj.Model(lambda p: p["a"] ** 2, {"a": prior})
    return Problem(model, data, white(0.15, count), lambda: product(map(factor, data, centres)))


def joint_signs(rng, pairs):
    """The data measure a^2 and a b, so only both signs of a pair can flip together.

    The priors are off centre for half of the seeds.
    """
    centres = rng.normal(0, 0.7, (2, pairs)) * rng.integers(2)
    a, b = rng.uniform(1, 2.5, pairs), rng.normal(centres[1], 2)
    data = rng.normal(np.r_[a**2, a * b], 0.2)
    prior = {"a": dist.Normal(centres[0], 2), "b": dist.Normal(centres[1], 2)}
    model = mj.Model(lambda p: jnp.concatenate([p["a"] ** 2, p["a"] * p["b"]]), prior)

    def factor(square, cross, centre_a, centre_b):
        def log_marginal(a):
            spread = np.hypot(0.2, 2 * a)
            return log_normal(square, a**2, 0.2) + log_normal(cross, a * centre_b, spread)

        return normal_average(log_marginal, centre_a, 2)

    def truth():
        return product(map(factor, *data.reshape(2, -1), *centres))

    return Problem(model, data, white(0.2, 2 * pairs), truth)


def offset_mixture(data, log_weights, offsets, widths, scale):
    """The data are the parameters plus noise from a mixture of normals, under a normal prior."""

    def log_likelihood(p, y):
        return jax.nn.logsumexp(log_weights + norm.logpdf(y - p["x"], offsets, widths).sum(1))

    def truth():
        terms = log_normal(data, offsets, np.hypot(widths, scale)).sum(1)
        return Truth(special.logsumexp(log_weights + terms))

    prior = {"x": dist.Normal(0, scale).expand([len(data)])}
    return Problem(mj.LikelihoodModel(log_likelihood, prior), data, None, truth)


def many_modes(rng, dimensions, count):
    """Modes of unequal weight and shape, scattered with no symmetry."""
    weights = special.softmax(rng.normal(size=count))
    offsets = rng.uniform(-1.5, 1.5, (count, dimensions))
    widths = log_uniform(rng, 0.5, 1.5, offsets.shape) * 0.008 * dimensions
    drawn = rng.choice(count, p=weights)
    data = rng.normal(size=dimensions) + rng.normal(offsets[drawn], widths[drawn])
    return offset_mixture(data, np.log(weights), offsets, widths, 1.0)


def spike(rng, dimensions):
    """A narrow spike, off the centre of a broad peak, holds 30% to 95% of the likelihood."""
    share = rng.uniform(0.3, 0.95)
    offsets = np.outer([0, 0.3], rng.choice([-1, 1], dimensions) * rng.uniform(0.3, 1, dimensions))
    widths = np.array([[0.5], [rng.uniform(0.05, 0.1)]])
    drawn = int(rng.random() < share)
    data = rng.normal(0, 2, dimensions) + rng.normal(offsets[drawn], widths[drawn])
    return offset_mixture(data, np.log([1 - share, share]), offsets, widths, 2.0)


def rotated_modes(rng, dimensions):
    """Each rotated axis has four or five unequal modes that matter."""
    frequency, tilt = rng.uniform(2.5, 4, dimensions), rng.uniform(0.05, 0.2, dimensions)
    sigma = rng.uniform(0.05, 0.12, dimensions)
    return rotated(rng, lambda xp, z, f, t: xp.sin(f * z) + t * z, [frequency, tilt], sigma)


def eggbox(rng):
    """The eggbox of Feroz, Hobson and Bridges (2009). The data shift it against the prior's box."""
    bounds, data = [(0, 10 * np.pi)] * 2, rng.uniform(0, 4 * np.pi, 2)

    def height(xp, u, v, shift):
        return (2 + xp.cos((u - shift[0]) / 2) * xp.cos((v - shift[1]) / 2)) ** 5

    model = mj.LikelihoodModel(lambda p, y: height(jnp, p["u"], p["v"], y), uniform("uv", bounds))
    return Problem(model, data, None, lambda: average(lambda *u: height(np, *u, data), bounds, 80))


def shells(rng, dimensions):
    """Two thin shells, whose radii are the data. Both lie more than eight widths inside the box."""
    centres = np.outer([-3, 3], orthonormal(rng, dimensions, 1))
    widths = rng.uniform(0.05, 0.15, 2)
    data = rng.normal(rng.uniform(1.7, 2.2), widths)

    def log_likelihood(p, radii):
        distances = jnp.linalg.norm(p["x"] - centres, axis=1)
        return jax.nn.logsumexp(norm.logpdf(distances, radii, widths))

    def log_radial(r):
        area = 2 * np.pi ** (dimensions / 2) / special.gamma(dimensions / 2) * r ** (dimensions - 1)
        return special.logsumexp(log_normal(r, data, widths) + np.log(area / 14**dimensions), 1)

    model = mj.LikelihoodModel(log_likelihood, {"x": dist.Uniform(-7, 7).expand([dimensions])})
    return Problem(model, data, None, lambda: integral(log_radial, [(0, 4)]))


PROGRAMS = [
    Program(signs, 16, (3, "centred"), batch=True),
    Program(signs, 10, (7, "shifted")),
    Program(signs, 6, (10, "centred")),
    Program(joint_signs, 12, (4,)),
    Program(many_modes, 8, (2, 100)),
    Program(many_modes, 6, (3, 200)),
    Program(many_modes, 6, (4, 300)),
    Program(rotated_modes, 14, (2,)),
    Program(rotated_modes, 6, (4,)),
    Program(eggbox, 14, batch=True),
    Program(shells, 12, (2,)),
    Program(shells, 8, (10,)),
    Program(spike, 12, (2,)),
    Program(spike, 10, (6,)),
]
