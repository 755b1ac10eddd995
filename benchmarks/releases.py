"""First and later calls: ``python -m benchmarks.releases [--beside FOLDER] [CASE ...]``.

Each ``FOLDER`` holds an earlier release, as from ``git archive``. Each case runs in a new process
with no disk cache, first there and then here.
A first call leaves out the imports and reading the data. With ``--float32``, each ln Z that is
marked reliable is set against that of the last run in float64.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

from benchmarks.cases import CASES, Figures
from benchmarks.harness import OUTPUT, markdown, report, timed

HERE = Path(__file__).parents[1]


def measure(case):
    """The first call, and the median of later ones: five, or as many as start within 5 s.

    A first call of over a minute has none after it.
    """
    work, seconds, figures = CASES[case](), [], None
    if work.before:
        work.before(jax.random.key(0))
    while len(seconds) < 6 and sum(seconds[1:]) < 5 and sum(seconds) < 60:
        taken, result = timed(finished, work, jax.random.key(len(seconds)))
        seconds, figures = [*seconds, taken], figures or Figures.of(result)
        del result
    found = {"first": seconds[0], "later": statistics.median(seconds[1:] or [np.nan]), "ratio": ""}
    if work.peer:
        unit = quickest(work.peer[1]) * work.peer[2]
        found["ratio"] = f"{rounded(found['later'] / unit)} times {work.peer[0]}"
        if work.floor:
            found["ratio"] += f" (the floor is {rounded(quickest(work.floor) / unit)})"
    if Path.cwd() == HERE:
        found["wrong"] = against_float64(case, figures)
    print(json.dumps(found | {"reliable": np.mean(np.asarray(figures.status) == 0)}))


def quickest(function):
    return min(timed(lambda: jax.block_until_ready(function()))[0] for _ in range(4))


def rounded(ratio):
    return f"{float(f'{ratio:.2g}'):,g}"


def finished(work, key):
    jax.block_until_ready((result := work.run(key)).status)
    return result


def against_float64(case, figures):
    """How many are wrong, by the gauntlet's rule. A run in float64 is kept for this."""
    path = OUTPUT / "float64" / f"{case}.npy"
    if jax.config.jax_enable_x64:
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, np.array(figures))
        return ""
    if not path.exists():
        return "no run in float64"
    ours, other = Figures(*np.array(figures)), Figures(*np.load(path))
    is_reliable = (ours.status == 0) & (other.status == 0)
    misses = np.where(is_reliable, abs(ours.log_evidence - other.log_evidence), 0)
    wrong = misses > np.fmax(0.1, 4 * np.hypot(ours.error, other.error))
    return f"{wrong.sum()} (the worst miss is {misses.max():.2g})"


def in_checkout(folder, case, float32=False, seconds=None):
    """The library is that of the folder, and the cases are ours."""
    code = (
        f"import moped_jax, sys; sys.path.insert(0, {str(HERE)!r}); import benchmarks.releases as r"
    )
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "false", "JAX_ENABLE_X64": str(not float32)}
    command = [sys.executable, "-W", "ignore", "-c", f"{code}; r.measure({case!r})"]
    try:
        output = subprocess.check_output(
            command, cwd=folder, env=os.environ | settings, timeout=seconds
        )
    except (subprocess.TimeoutExpired, subprocess.CalledProcessError):
        return {"first": np.nan, "later": np.nan, "ratio": "no answer", "reliable": np.nan}
    return json.loads(output.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.releases", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"a part of any of {list(CASES)}")
    parser.add_argument("--beside", metavar="FOLDER", action="append", default=[])
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--seconds", type=float, default=600, help="the most for each process")
    options, rows = parser.parse_args(), []
    folders = [*options.beside, HERE]
    for case in [k for k in CASES if any(part in k for part in options.cases or [""])]:
        runs = [in_checkout(own, case, options.float32, options.seconds) for own in folders]
        times = [f"{run[call]:.3g}" for call in ("first", "later") for run in runs]
        rows.append([case, *times, runs[-1]["ratio"], f"{runs[-1]['reliable']:.2%}"])
        rows[-1] += [runs[-1].get("wrong", "")] * options.float32
        print(rows[-1], file=sys.stderr, flush=True)
    when = [f", {Path(folder).name}" for folder in options.beside] + [""]
    times = [f"{call} call{own} (s)" for call in ("first", "later") for own in when]
    header = ["case", *times, "a later call takes", "reliable", *["wrong"] * options.float32]
    report("releases" + "-float32" * options.float32, markdown(header, rows))


if __name__ == "__main__":
    main()
