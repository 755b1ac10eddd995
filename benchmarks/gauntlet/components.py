"""Sums of like components, whose labels can be exchanged."""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats

import moped_jax as mj
from benchmarks.gauntlet.problem import Problem, Program, log_uniform, white
from benchmarks.gauntlet.truths import components_on_a_grid, log_normal, one_ordering

CHANNELS = np.linspace(0, 100, 150)
TIMES = np.linspace(0, 1, 100)


def peak(xp, centre, height=9.0, width=1.2):
    return height * xp.exp(-0.5 * ((CHANNELS - centre) / width) ** 2)


def wave(xp, frequency, amplitude, phase):
    return amplitude * xp.sin(2 * np.pi * frequency * TIMES + phase)


def broad_peak(xp, centre):
    return xp.exp(-0.5 * ((TIMES - centre) / 0.04) ** 2)


def decay(xp, log_rate):
    return xp.exp(-TIMES * 50**log_rate)


def spaced(rng, count, low, high, gap):
    return np.sort(rng.uniform(low, high - gap * (count - 1), count)) + gap * np.arange(count)


def separate_components(rng, component, true, prior, log_prior, scalars=False):
    """``prior`` has a distribution for each row of ``true``.

    With ``scalars``, the parameters are c1, a1, c2, a2 and so on, rather than vectors c and a.
    """
    exact, labels = functools.partial(component, np), range(1, true.shape[1] + 1)
    data = rng.normal(exact(*true[..., None]).sum(0))
    if scalars:
        model = mj.Model(
            lambda p: sum(component(jnp, *(p[f"{name}{i}"] for name in prior)) for i in labels),
            {f"{name}{i}": prior[name] for i in labels for name in prior},
        )
    else:
        model = mj.Model(
            lambda p: component(jnp, *(p[name][:, None] for name in prior)).sum(0),
            {name: prior[name].expand([len(labels)]) for name in prior},
        )
    truth = functools.partial(one_ordering, exact, data, true, log_prior)
    return Problem(model, data, white(1, len(data)), truth)


def exchangeable_lines(rng, count, free, names):
    """Spectral lines with free centres, then free heights too, then free widths too."""
    kinds = 1 + ["centres", "heights", "widths"].index(free)
    true = [spaced(rng, count, 5, 95, 9), rng.uniform(8, 16, count), rng.uniform(1, 1.6, count)]
    priors = [("c", dist.Uniform(0, 100)), ("a", dist.Normal(0, 10)), ("w", dist.Uniform(0.5, 2.5))]
    densities = [stats.uniform(0, 100), stats.norm(0, 10), stats.uniform(0.5, 2)]

    def log_prior(*rows):
        terms = (density.logpdf(row).sum(-1) for density, row in zip(densities, rows, strict=False))
        return sum(terms) + math.lgamma(count + 1)

    true, prior = np.array(true[:kinds]), dict(priors[:kinds])
    return separate_components(rng, peak, true, prior, log_prior, names == "scalars")


def exchangeable_sinusoids(rng, count):
    """A mode may straddle the ends of its phase's range, so the truth lets phases run on."""
    true = [spaced(rng, count, 3, 29, 3), rng.uniform(2, 4, count), rng.uniform(0, 6.28, count)]
    prior = {"f": dist.Uniform(2, 30), "a": dist.Uniform(0, 8), "phase": dist.Uniform(0, 2 * np.pi)}

    def log_prior(frequency, amplitude, phase):
        terms = stats.uniform.logpdf(frequency, 2, 28) + stats.uniform.logpdf(amplitude, 0, 8)
        return (terms - np.log(2 * np.pi)).sum(-1) + math.lgamma(count + 1)

    return separate_components(rng, wave, np.array(true), prior, log_prior)


def unlike_priors(rng, count, kind):
    """The likelihood is symmetric in the lines, but each has its own prior."""
    true = np.array([spaced(rng, count, 5, 95, 9), rng.uniform(8, 16, count)])
    scales, centres = rng.uniform(6, 20, count), rng.permutation(true[0])
    if kind == "windows":
        low, high = rng.uniform(0, centres - 1), rng.uniform(centres + 1, 100)
        position, density = dist.Uniform(low, high), stats.uniform(low, high - low)
    else:
        spread = rng.uniform(15, 40, count)
        guess = rng.normal(centres, spread)
        position, density = dist.Normal(guess, spread), stats.norm(guess, spread)

    def log_prior(centre, height):
        pairs = density.logpdf(centre[..., None]) + log_normal(height[..., None], 0, scales)
        orders = np.array(list(itertools.permutations(range(count))))
        return special.logsumexp(pairs[:, orders, np.arange(count)].sum(-1), -1)

    prior = {"c": position, "a": dist.Normal(0, scales)}
    return separate_components(rng, peak, true, prior, log_prior)


def any_components(rng, template, positions, amplitudes, scales, beta=None):
    """Components that may be weak, blended or absent. ``beta`` gives their positions' priors."""
    data = rng.normal(amplitudes @ template(np, positions[:, None]))
    position = dist.Uniform(0, 1).expand([len(scales)]) if beta is None else dist.Beta(*beta)
    prior = {"a": dist.Normal(0, scales), "u": position}
    model = mj.Model(lambda p: p["a"] @ template(jnp, p["u"][:, None]), prior)

    def truth():
        log_priors = None if beta is None else stats.beta(*beta[..., None]).logpdf
        return components_on_a_grid(functools.partial(template, np), data, scales, log_priors)

    return Problem(model, data, white(1, len(data)), truth)


def overfitted_lines(rng, count):
    """Three lines are fitted where two exist, or two where one or none does."""
    present = 2 if count == 3 else rng.integers(2)
    true = rng.uniform(0.1, 0.9, present), rng.uniform(1.5, 3, present)
    return any_components(rng, broad_peak, *true, np.full(count, 3.0))


def blended_lines(rng):
    """Two lines that overlap, with unlike priors."""
    positions = rng.uniform(0.3, 0.6) + np.array([0, rng.uniform(0.02, 0.15)])
    scales, beta = rng.uniform(2, 5, 2), rng.integers(1, 6, (2, 2)).astype(float)
    return any_components(rng, broad_peak, positions, rng.uniform(1.5, 3, 2), scales, beta)


def exchangeable_decays(rng):
    true = rng.uniform(size=2), log_uniform(rng, 3, 20, 2)
    return any_components(rng, decay, *true, np.full(2, 10.0))


PROGRAMS = [
    Program(exchangeable_lines, 20, (2, "heights", "scalars"), batch=True),
    Program(exchangeable_lines, 16, (3, "heights", "vectors"), batch=True),
    Program(exchangeable_lines, 10, (3, "widths", "scalars")),
    Program(exchangeable_lines, 10, (4, "centres", "vectors"), batch=True),
    Program(exchangeable_lines, 6, (5, "heights", "scalars")),
    Program(exchangeable_lines, 6, (6, "centres", "vectors")),
    Program(exchangeable_lines, 6, (6, "heights", "vectors")),
    Program(exchangeable_sinusoids, 14, (2,), batch=True),
    Program(exchangeable_sinusoids, 8, (3,)),
    Program(exchangeable_decays, 16),
    Program(unlike_priors, 12, (3, "windows")),
    Program(unlike_priors, 8, (4, "normal")),
    Program(blended_lines, 14),
    Program(overfitted_lines, 12, (2,), batch=True),
    Program(overfitted_lines, 8, (3,)),
]
