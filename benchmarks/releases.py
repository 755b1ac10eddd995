"""First and later calls, beside another checkout: ``python -m benchmarks.releases FOLDER [CASE]``.

``FOLDER`` holds an earlier release, as from ``git archive``. Each case runs in a new process with
no disk cache, first there and then here. A first call leaves out the imports and reading the data.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import moped_jax as mj
from benchmarks import ours, row_check, scattered
from benchmarks.harness import markdown, report
from benchmarks.period_problems import Planets, Sinusoid


def decays():
    times = np.linspace(0, 5, 200)
    data = np.random.default_rng(0).normal(2 * np.exp(-0.8 * times) + 0.3, 0.05)
    prior = {"a": dist.Uniform(0, 5), "r": dist.LogUniform(0.1, 10), "c": dist.Normal(0, 1)}

    def mean(p):
        return p["a"] * jnp.exp(-((p["r"] * times + 1e-9) ** p.get("b", 1))) + p["c"]

    models = {"plain": mj.Model(mean, prior)}
    models["stretched"] = mj.Model(mean, prior | {"b": dist.Uniform(0.3, 2)})
    return models, data, mj.DiagonalNoise(sigma=np.full(200, 0.05))


def weak_lines():
    rng, model = np.random.default_rng(0), {"a": dist.Uniform(0, 6), "c": dist.Uniform(0, 99)}
    means = rng.uniform(0, 6, (64, 1)) * row_check.line(np, 100, rng.uniform(0, 99, (64, 1)))
    model = mj.Model(lambda p: p["a"] * row_check.line(jnp, 100, p["c"]), model)
    return model, rng.normal(means), mj.DiagonalNoise(sigma=np.ones(100))


def comparison(inputs, **options):
    def prepare():
        given = inputs()
        return lambda key: mj.compare(*given, key=key, **options).status

    return prepare


def one_evidence(transform):
    def prepare():
        models, data, noise = decays()
        return transform(lambda key: mj.evidence(models["plain"], data, noise, key=key).status)

    return prepare


CASES = {
    "two decays": comparison(decays),
    "evidence of one": one_evidence(lambda function: function),
    "the same under jit": one_evidence(jax.jit),
    "Pantheon+": comparison(lambda: ours.inputs_of("pantheon")),
    "toy": comparison(lambda: ours.inputs_of("toy")),
    "10,000 points": comparison(lambda: ours.inputs_of("spectrum")),
    "3,000 cycles": comparison(lambda: Sinusoid(3000, 0.35).inputs()),
    "one planet": comparison(lambda: Planets(3, 1).inputs()),
    "50,000 Pantheon+ mocks": comparison(lambda: ours.mocks("pantheon", 50_000)),
    "50,000 toy mocks": comparison(lambda: ours.mocks("toy", 50_000)),
    "4,000 rows from the prior": comparison(lambda: scattered.batch(6, 4000)),
    "5,000 Poisson spectra": comparison(row_check.counts),
    "64 weak lines": comparison(weak_lines),
}


def measure(case):
    """The first call, and the median of later ones: five, or as many as start within 5 s."""
    jax.config.update("jax_enable_x64", True)
    run, seconds = CASES[case](), []
    while len(seconds) < 6 and sum(seconds[1:]) < 5:
        key, start = jax.random.key(len(seconds)), time.perf_counter()
        jax.block_until_ready(run(key))
        seconds.append(time.perf_counter() - start)
    print(json.dumps([seconds[0], statistics.median(seconds[1:])]))


def in_checkout(folder, case):
    """The library is that of the folder, and the cases are ours."""
    here = str(Path(__file__).parents[1])
    code = f"import moped_jax, sys; sys.path.insert(0, {here!r}); import benchmarks.releases as r"
    options = {"cwd": folder, "env": os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}}
    command = [sys.executable, "-W", "ignore", "-c", f"{code}; r.measure({case!r})"]
    return json.loads(subprocess.check_output(command, **options).splitlines()[-1])


def main():
    folder, *cases = sys.argv[1:]
    rows = []
    for case in cases or CASES:
        old, new = (in_checkout(own, case) for own in (folder, Path(__file__).parents[1]))
        rows.append([case, *(f"{x:.3g}" for pair in zip(old, new, strict=True) for x in pair)])
        print(rows[-1], file=sys.stderr, flush=True)
    header = ["case", "first call before (s)", "now", "later call before (s)", "now"]
    report("releases", markdown(header, rows))


if __name__ == "__main__":
    main()
