"""The work that ``benchmarks.releases`` times. It uses only names that every release has.

A case makes its inputs, and returns a ``Work``.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import moped_jax as mj
from benchmarks import ours, row_check, scattered
from benchmarks.period_problems import Planets, Sinusoid
from benchmarks.plain import SHARED

ROWS = 2000
CHANNELS = np.arange(100.0)
TIMES = np.sort(np.random.default_rng(0).uniform(0, 1, 200))


class Figures(NamedTuple):
    log_evidence: Any
    error: Any
    status: Any

    @staticmethod
    def of(result):
        if hasattr(result, "error"):
            return Figures(result.log_evidence, result.error, result.status)
        parts = result.log_evidence, result.log_evidence_error, result.status
        return Figures(*(np.array(list(part.values())) for part in parts))


class Work(NamedTuple):
    run: Callable
    """From a key to a result, or to its ``Figures``."""
    before: Callable | None = None
    """What the process has already done, as a notebook has."""
    peer: tuple[str, Callable, float] | None = None
    """The name of a unit of time, a function, and how many calls of that take so long."""
    floor: Callable | None = None
    """In plain JAX, a part of the work that the result cannot do without."""


def white(size, sigma=1.0):
    return mj.DiagonalNoise(sigma=np.full(size, sigma))


def midpoints(low, high, count):
    return low + (high - low) * (np.arange(count)[:, None] + 0.5) / count


def comparison(inputs, peer=None, **options):
    return Work(lambda key: mj.compare(*inputs, key=key, **options), peer=peer)


def with_evidences_read(work):
    """On the scale of the full data, which a batch works out only when it is asked."""
    return Work(lambda key: Figures.of(work.run(key)))


def decays(points=200, scale=1.0, wave=False):
    times = np.linspace(0, 5, points)
    data = np.random.default_rng(0).normal(2 * np.exp(-0.8 * times) + 0.3, 0.05)
    prior = {"a": dist.Uniform(0, 5), "r": dist.LogUniform(0.1, 10), "c": dist.Normal(0, 1)}

    def plain(p):
        added = p["s"] * jnp.sin(times) if wave else 0
        return p["a"] * jnp.exp(-p["r"] * times) + scale * p["c"] + added

    def stretched(p):
        return p["a"] * jnp.exp(-((p["r"] * times + 1e-9) ** p["b"])) + scale * p["c"]

    models = {"plain": mj.Model(plain, prior | ({"s": dist.Uniform(-1, 1)} if wave else {}))}
    models["stretched"] = mj.Model(stretched, prior | {"b": dist.Uniform(0.3, 2)})
    return models, data, white(points, 0.05)


def edited(**change):
    return comparison(decays(**change))._replace(before=comparison(decays()).run)


def one_evidence(transform):
    models, data, noise = decays()
    run = transform(lambda key: Figures.of(mj.evidence(models["plain"], data, noise, key=key)))
    return Work(run)


def by_row(function, data):
    mapped = jax.jit(lambda data: jax.lax.map(function, data))
    return "the plain grid", lambda: mapped(data), 1


def in_likelihoods(model, data, noise):
    """One evaluation of the full likelihood under ``vmap`` for each row, timed on 1,000 points."""
    keys = jax.random.split(jax.random.key(0), len(model.prior))
    points = {
        k: x.sample(key, (1000,)) for key, (k, x) in zip(keys, model.prior.items(), strict=True)
    }
    row = data[0]
    each = jax.jit(jax.vmap(lambda p: jnp.sum(noise.whiten(row - model.mean(p)) ** 2)))
    return "one likelihood a row", lambda: [each(points) for _ in range(10)], len(data) / 10_000


def weak_lines():
    def line(centre, xp=np):
        return xp.exp(-0.5 * (CHANNELS - centre) ** 2)

    def grid(row):
        return jax.nn.logsumexp(heights * (shapes @ row) - heights**2 * np.sum(shapes**2, 1) / 2)

    rng, heights, shapes = (
        np.random.default_rng(0),
        midpoints(0, 6, 200),
        line(midpoints(0, 99, 2000)),
    )
    data = rng.normal(rng.uniform(0, 6, (ROWS, 1)) * line(rng.uniform(0, 99, (ROWS, 1))))
    prior = {"a": dist.Uniform(0, 6), "c": dist.Uniform(0, 99)}
    model = mj.Model(lambda p: p["a"] * line(p["c"], jnp), prior)
    return comparison((model, data, white(100)), by_row(grid, data))


def weak_sinusoids(rows=ROWS):
    """The plain grid has 20 points in each cycle, and the amplitudes in closed form."""

    def waves(cycles, xp=np):
        return xp.stack(
            [xp.sin(2 * np.pi * cycles * TIMES), xp.cos(2 * np.pi * cycles * TIMES)], -2
        )

    def grid(row):
        return jax.nn.logsumexp(jnp.sum((whitened @ row) ** 2, 1) / 2 - log_volume)

    rng, design = np.random.default_rng(0), 0.3 * waves(midpoints(1, 100, 2000))
    root = np.linalg.cholesky(design @ design.mT + np.eye(2))
    whitened, log_volume = np.linalg.solve(root, design), np.linalg.slogdet(root)[1]
    means = rng.normal(0, 0.3, (rows, 1, 2)) @ waves(rng.uniform(1, 100, (rows, 1)))
    prior = {"f": dist.Uniform(1, 100), "ab": dist.Normal(0, 0.3).expand([2])}
    model, data = mj.Model(lambda p: p["ab"] @ waves(p["f"], jnp), prior), rng.normal(means[:, 0])
    return comparison((model, data, white(200)), by_row(grid, data))


def from_the_prior(model, noise, rows):
    rng = np.random.default_rng(1)
    truths = {name: own.icdf(rng.uniform(size=rows)) for name, own in model.prior.items()}
    scatter = jax.vmap(noise.colour)(rng.normal(size=(rows, noise.size)))
    inputs = model, jax.vmap(model.mean)(truths) + scatter, noise
    return comparison(inputs, in_likelihoods(*inputs))


def two_exponentials(rows=1000):
    def mean(p):
        return p["a"] * jnp.exp(-5 * p["fast"] * TIMES) + p["b"] * jnp.exp(-5 * p["slow"] * TIMES)

    prior = dict.fromkeys("ab", dist.Uniform(0, 2))
    prior |= {"fast": dist.LogUniform(1, 10), "slow": dist.LogUniform(0.1, 1)}
    return from_the_prior(mj.Model(mean, prior), white(200, 0.1), rows)


def flares(rows=1000):
    """Three of the four parameters are not linear, so no grid serves."""

    def mean(p):
        since = TIMES - p["start"]
        return p["height"] * jax.nn.sigmoid(since / p["rise"]) * jnp.exp(-since / p["fall"])

    prior = {"height": dist.Uniform(1, 5), "start": dist.Uniform(0.2, 0.6)}
    prior |= {"rise": dist.LogUniform(0.01, 0.08), "fall": dist.LogUniform(0.1, 1)}
    return from_the_prior(mj.Model(mean, prior), white(200, 0.3), rows)


def acoustic_scale():
    from moped_jax.examples import desi  # which the first release lacks

    stem = SHARED / "desi_dr2_bao" / "desi_dr2_gaussian_bao_ALL_GCcomb"
    redshift, _, quantity = np.loadtxt(f"{stem}_mean.txt", str).T
    prior = {"Omega_m": dist.Uniform(0.01, 0.99), "h_rd": dist.Uniform(10, 1000)}
    model = mj.Model(desi.mean(redshift.astype(float), quantity), prior)
    return from_the_prior(model, mj.DenseNoise(np.loadtxt(f"{stem}_cov.txt")), ROWS)


def bare_kernel():
    """For two models: a product of 8 summaries with 8,192 points, and a log-sum-exp."""
    rng = np.random.default_rng(0)
    rows, bank = rng.normal(size=(40, 125, 8)), jnp.asarray(rng.normal(size=(8, 8192)))
    step = jax.jit(lambda y, bank: jax.nn.logsumexp(y @ bank + bank[0], 1))
    return "the bare kernel", lambda: [step(own, bank) for own in rows], 20


def spectra(size):
    inputs = scattered.batch(size, 4000)
    return comparison(inputs, in_likelihoods(*inputs))


def gradient_at_samples(model, data, noise, samples=8192):
    """The slopes of ln L at as many points as a result holds, for each row. It has no search, draws
    nothing and fits nothing, so a run with that many samples cannot be quicker."""
    points = {k: own.sample(jax.random.key(0), (samples,)) for k, own in model.prior.items()}

    def of_row(pair):
        def log_sum(shift):
            at = jax.vmap(model.mean)({k: x + shift for k, x in points.items()})
            return jax.nn.logsumexp(-0.5 * jnp.sum(jax.vmap(noise.whiten)(pair[1] - at) ** 2, 1))

        return jax.value_and_grad(log_sum)(pair[0])

    mapped = jax.jit(lambda *rows: jax.lax.map(of_row, rows))
    return lambda: mapped(np.zeros(len(data)), data)


def sum_of_evidences(method="auto"):
    """Its gradient in the prior's mean, for 200 decays of one parameter."""
    rng, times, rates = np.random.default_rng(0), np.linspace(0, 2, 20), midpoints(-5, 5, 1000)
    data = rng.normal(np.exp(-np.exp(rng.normal(size=(200, 1))) * times), 0.1)

    def model_at(centre):
        return mj.Model(lambda p: jnp.exp(-jnp.exp(p["k"]) * times), {"k": dist.Normal(centre, 1)})

    def total(centre, key):
        model = model_at(centre)
        each = jax.vmap(lambda y: mj.evidence(model, y, white(20, 0.1), key=key, method=method))
        return (found := each(data)).log_evidence.sum(), Figures.of(found)

    def grid(centre):
        fits = -50 * jnp.sum((data[:, None] - jnp.exp(-jnp.exp(rates + centre) * times)) ** 2, -1)
        return jax.nn.logsumexp(fits - rates.T**2 / 2, 1).sum()

    step, plain = (
        jax.jit(jax.value_and_grad(total, has_aux=True)),
        jax.jit(jax.value_and_grad(grid)),
    )
    peer = "the plain grid", lambda: plain(0.0), 1
    floor = gradient_at_samples(model_at(0), data, white(20, 0.1), getattr(method, "samples", 8192))
    return Work(lambda key: step(0.0, key)[0][1], peer=peer, floor=floor)


def sum_of_decays(as_catalogue=False, method="auto"):
    """The same for three parameters. The unit is one evaluation for each of the 200."""
    (models, _, noise), rng = decays(50), np.random.default_rng(0)
    mean, prior = models["plain"].mean, models["plain"].prior
    data = rng.normal(mean({"a": 2.0, "r": 0.8, "c": 0.3}), 0.05, (200, 50))

    def total(centre, key):
        model = mj.Model(mean, prior | {"c": dist.Normal(centre, 1)})
        if as_catalogue:
            found = mj.evidence(model, mj.Catalogue(data, noise), key=key)
        else:
            found = jax.vmap(lambda y: mj.evidence(model, y, noise, key=key, method=method))(data)
        return found.log_evidence.sum(), Figures.of(found)

    step, inputs = jax.value_and_grad(total, has_aux=True), (models["plain"], data, noise)
    step, samples = (
        (step, 1024) if as_catalogue else (jax.jit(step), getattr(method, "samples", 8192))
    )
    peer, floor = in_likelihoods(*inputs), gradient_at_samples(*inputs, samples)
    return Work(lambda key: step(0.0, key)[0][1], peer=peer, floor=floor)


def slow_code():
    """The code takes a millisecond, so the time is all our own."""
    from benchmarks.slow_problems import supernovae  # which needs a later release than the first

    own = supernovae("curved")
    return comparison((own.model(), own.data, own.noise))


CASES = {
    "two decays": lambda: comparison(decays()),
    "then another number": lambda: edited(scale=1.3),
    "then another length": lambda: edited(points=230),
    "then another formula": lambda: edited(wave=True),
    "evidence of one": lambda: one_evidence(lambda function: function),
    "the same under jit": lambda: one_evidence(jax.jit),
    "Pantheon+": lambda: comparison(ours.inputs_of("pantheon")),
    "toy": lambda: comparison(ours.inputs_of("toy")),
    "10,000 points": lambda: comparison(ours.inputs_of("spectrum")),
    "3,000 cycles": lambda: comparison(Sinusoid(3000, 0.35).inputs()),
    "one planet": lambda: comparison(Planets(3, 1).inputs()),
    "two planets": lambda: comparison(Planets(1, 2).inputs()),
    "a slow code": slow_code,
    "50,000 Pantheon+ mocks": lambda: comparison(ours.mocks("pantheon", 50_000), bare_kernel()),
    "the same with ln Z read": lambda: with_evidences_read(
        comparison(ours.mocks("pantheon", 50_000))
    ),
    "50,000 toy mocks": lambda: comparison(ours.mocks("toy", 50_000)),
    "the same with moped": lambda: comparison(ours.mocks("toy", 50_000), compression="moped"),
    "500,000 with moped": lambda: comparison(ours.mocks("toy", 500_000), compression="moped"),
    "8 mocks by Nested()": lambda: comparison(ours.mocks("pantheon", 8), method=mj.Nested()),
    "5,000 Poisson spectra": lambda: comparison(row_check.counts()),
    **{f"4,000 spectra of {n} parameters": functools.partial(spectra, n) for n in (3, 6, 10, 20)},
    "2,000 weak lines": weak_lines,
    "2,000 weak sinusoids": weak_sinusoids,
    "40,000 weak sinusoids": functools.partial(weak_sinusoids, 40_000),
    "1,000 pairs of exponentials": two_exponentials,
    "1,000 flares": flares,
    "2,000 sets of BAO distances": acoustic_scale,
    "gradient of 200 evidences": sum_of_evidences,
    "the same with 1,024 samples": lambda: sum_of_evidences(mj.Importance(samples=1024)),
    "gradient of 200 evidences of three parameters": sum_of_decays,
    "those three with 1,024 samples": lambda: sum_of_decays(method=mj.Importance(samples=1024)),
    "the same as a Catalogue, with no jit": lambda: sum_of_decays(as_catalogue=True),
}
