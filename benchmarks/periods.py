"""Searches for a period: ``python -m benchmarks.periods [sinusoids] [planet] [planets]``."""

import sys
import time
import warnings

import jax

import moped_jax as mj
from benchmarks.harness import cold_then_warm, in_new_process, markdown, report
from benchmarks.period_problems import ONE_PLANET, Planets, Sinusoid

HEADER = ["problem", "true ln Z", "ln Z for each key", "reliable", "cold (s)", "warm (s)"]
PEER_CAP = 300
"""Seconds that nautilus gets for one planet."""


def ours(kind, arguments, repeats):
    inputs = {"sinusoid": Sinusoid, "planets": Planets}[kind](*arguments).inputs()
    warnings.simplefilter("ignore", mj.ReliabilityWarning)

    def run(seed):
        result = mj.compare(*inputs, key=jax.random.key(seed))
        return result.log_evidence["model"], result.log_evidence_error["model"], result.reliable

    return cold_then_warm(run, repeats)


def nautilus(number):
    import nautilus

    log_likelihood, transform, dimension = Planets(number, 1).in_numpy()
    sampler, start = nautilus.Sampler(transform, log_likelihood, dimension, seed=0), time.time()
    ended = sampler.run(timeout=PEER_CAP, n_eff=100)
    return {"value": sampler.log_z, "ended": bool(ended), "seconds": time.time() - start}


def row(label, truth, *arguments):
    run = in_new_process("periods.ours", *arguments)
    values = ", ".join(f"{value:.3f} ± {error:.3f}" for value, error, _ in run["values"])
    reliable = f"{sum(own[2] for own in run['values'])} of {len(run['values'])}"
    return [label, truth, values, reliable, f"{run['cold']:.0f}", f"{run['warm']:.1f}"]


def sinusoids():
    for seed, (cycles, amplitude) in enumerate(
        [(3000, 0.35), (3000, 1), (30_000, 0.35), (30_000, 1)]
    ):
        arguments, label = (cycles, amplitude, seed), f"amplitude {amplitude}, {cycles:,} cycles"
        yield row(label, f"{Sinusoid(*arguments).truth():.3f}", "sinusoid", arguments, 1)


def planet():
    for number, truth in ONE_PLANET.items():
        yield row(f"EPRV3 set {number}, one planet", truth, "planets", (number, 1), 1)
    peer = in_new_process("periods.nautilus", 1)
    seconds = f"{peer['seconds']:.0f}" + ("" if peer["ended"] else ", stopped")
    yield ["set 1 by nautilus", ONE_PLANET[1], f"{peer['value']:.3f}", "", seconds, ""]


def planets():
    for number in ONE_PLANET:
        yield row(f"EPRV3 set {number}, two planets", "", "planets", (number, 2), 1)


if __name__ == "__main__":
    sections = {f.__name__: f for f in (sinusoids, planet, planets)}
    rows = []
    for name in sys.argv[1:] or sections:
        rows += sections[name]()
        report("periods", markdown(HEADER, rows))
