"""Batches drawn from the prior, in likelihoods a row. ``python -m benchmarks.scattered [ROWS]``.

A likelihood is the time of one evaluation of the full likelihood under ``vmap``, in the same run.
The command runs on whatever device JAX has, and its report names that device.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import moped_jax as mj
from benchmarks.harness import markdown, report, timed

POINTS, SIGMA, CHECKED = 300, 0.02, 60
TIMES = np.linspace(0, 1, POINTS)


def spectrum(size):
    """A falling continuum of two parameters, and lines of three each, of which the last may lack
    its width or its place. Returns the mean of a vector, and the bounds of the prior."""
    lines = -(-(size - 2) // 3)
    places = (np.arange(lines) + 0.5) / lines
    low = np.r_[
        0.5,
        0.2,
        np.c_[np.full(lines, 0.5), places - 0.1 / lines, np.full(lines, 0.06 / lines)].ravel(),
    ]
    high = np.r_[
        2, 2, np.c_[np.full(lines, 2), places + 0.1 / lines, np.full(lines, 0.12 / lines)].ravel()
    ]

    def mean(v):
        v = jnp.concatenate([v, (low + high)[size:] / 2])
        peaks = [
            v[i] * jnp.exp(-0.5 * ((TIMES - v[i + 1]) / v[i + 2]) ** 2) for i in range(2, len(v), 3)
        ]
        return v[0] * jnp.exp(-v[1] * TIMES) + sum(peaks)

    return mean, low[:size], high[:size]


def batch(size, rows, sigma=SIGMA):
    (mean, low, high), rng = spectrum(size), np.random.default_rng(0)
    data = jax.vmap(mean)(rng.uniform(low, high, (rows, size))) + sigma * rng.normal(
        size=(rows, POINTS)
    )
    model = mj.Model(lambda p: mean(p["v"]), {"v": dist.Uniform(low, high)})
    return model, data, mj.DiagonalNoise(sigma=np.full(POINTS, sigma))


def one_likelihood(size, row):
    mean, low, high = spectrum(size)
    function = jax.jit(jax.vmap(lambda v: -0.5 * jnp.sum(((row - mean(v)) / SIGMA) ** 2)))
    points = jnp.asarray(np.random.default_rng(1).uniform(low, high, (4096, size)))
    return (
        np.median([timed(lambda: function(points).block_until_ready())[0] for _ in range(15)])
        / 4096
    )


def measure(size, count):
    model, data, noise = batch(size, count)

    def run(rows, seed, **options):
        return mj.compare(model, rows, noise, key=jax.random.key(seed), **options)

    run(data, 0), run(data[:100], 0)
    (seconds, result), few = timed(run, data, 1), timed(run, data[:100], 1)[0]
    unit = one_likelihood(size, data[0])
    # Each of these rows on its own, by the whole search for modes.
    alone = [run(data[row], 2 + row, compression="none") for row in range(CHECKED)]
    truth, known = np.transpose(
        [(r.log_evidence["model"], r.log_evidence_error["model"]) for r in alone]
    )
    misses = result.log_evidence["model"][:CHECKED] - truth
    pulls = misses / np.hypot(result.log_evidence_error["model"][:CHECKED], known)
    return [
        size,
        f"{1e3 * seconds / count:.2f}",
        f"{seconds / count / unit:,.0f}",
        f"{(few - 100 * seconds / count) / unit:,.0f}",
        f"{np.mean(result.reliable):.2%}",
        f"{np.sqrt(np.mean(misses**2)):.4f}",
        f"{pulls.mean():+.2f} ± {pulls.std():.2f}",
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    count = int(sys.argv[1]) if sys.argv[1:] else 10_000
    header = [
        "parameters",
        "ms a row",
        "likelihoods a row",
        "set-up",
        "reliable",
        "rms miss",
        "pulls",
    ]
    rows = [measure(size, count) for size in (3, 6, 10, 20)]
    report("scattered", markdown(header, rows), f"{count:,} rows on {jax.devices()}.")
