"""What it costs to check every row of a batch. ``python -m benchmarks.row_check [CASE ...]``."""

import statistics
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import moped_jax as mj
from benchmarks import ours, scattered
from benchmarks.harness import in_new_process, markdown, report, timed


def line(xp, channels, centre):
    return xp.exp(-0.5 * ((np.arange(channels) - centre) / 2) ** 2)


def spectra():
    """Ten of 2,000 spectra of 1,000 channels have a second line that is stronger than the first."""
    data = 8 * line(np, 1000, 100) + np.random.default_rng(0).normal(size=(2000, 1000))
    data[100::200] += 10 * line(np, 1000, np.linspace(200, 900, 10)[:, None])
    prior = {"a": dist.Normal(0, 8), "c": dist.Uniform(0, 999)}
    model = mj.Model(lambda p: p["a"] * line(jnp, 1000, p["c"]), prior)
    return model, data, mj.DiagonalNoise(sigma=np.ones(1000))


def counts():
    """5,000 spectra of 100 Poisson counts, each with one line."""
    data = np.random.default_rng(0).poisson(2 + 20 * line(np, 100, 40), (5000, 100))
    prior = {"a": dist.Uniform(0, 60), "c": dist.Uniform(0, 99)}
    return mj.poisson_model(lambda p: 2 + p["a"] * line(jnp, 100, p["c"]), prior), data, None


CASES = {
    "pantheon": lambda: ours.mocks("pantheon", 50_000),
    "scattered": lambda: scattered.batch(6, 10_000),
    "spectra": spectra,
    "counts": counts,
}


def measure(case):
    """Seconds for the first call and the median of three more, with those spent in the check."""
    from moped_jax.comparison.integration.all_models import Integration  # not in every release

    arguments, check, spent, runs = CASES[case](), Integration.lacking_modes, [], []

    def timed_check(*own):
        seconds, found = timed(check, *own)
        spent.append(seconds)
        return found

    Integration.lacking_modes = timed_check
    for seed in range(4):
        spent.clear()
        runs.append(
            (timed(lambda k: mj.compare(*arguments, key=k), jax.random.key(seed))[0], sum(spent))
        )
    return {"first": runs[0], "later": [statistics.median(x) for x in zip(*runs[1:], strict=True)]}


if __name__ == "__main__":
    rows = []
    for case in sys.argv[1:] or CASES:
        found = in_new_process("row_check.measure", case)
        rows.append([case, *(f"{x:.1f}" for x in found["first"] + found["later"])])
    header = ["batch", "first call (s)", "in the check", "later call (s)", "in the check"]
    report("row-check", markdown(header, rows))
