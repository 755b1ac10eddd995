"""Is any wrong number marked reliable? ``python -m benchmarks.gauntlet [FAMILY ...]``.

A run is wrong if it is marked reliable, and is off by more than both 0.1 and four errors. A pull is
the miss over the error, where the truth's own error is added in quadrature. The exit code is 1
unless no run is wrong, none raises, 95% are reliable, and the pulls have a standard deviation of
0.8 to 1.3. Only the first two are asked of the forms that may flag what they cannot settle, which
are all but ``--compare``, ``--batch``, ``--numpyro`` and ``--with-priors``.
A derivative's miss is relative, and 2% takes the place of 0.1.

Runs are kept in ``benchmarks/results``, so the work can be stopped and taken up again. Pass
``--fresh`` after a change to the code.
"""

import argparse
import sys
import warnings

import jax
import numpy as np

import moped_jax as mj
from benchmarks.gauntlet import FAMILIES, programs_of
from benchmarks.gauntlet.forms import FORMS
from benchmarks.gauntlet.runs import is_wrong, runs_of
from benchmarks.harness import markdown, report

HEADER = ["family", "parameters", "count", "reliable", "reliable and wrong", "raised"]
HEADER += ["worst reliable miss", "pull mean", "pull sd", "median seconds", "median calls"]


def pulls_of(runs):
    """A closed form states no error, and so has no pull."""
    kept = [run for run in runs if run["reliable"] and run["error"] > 1e-8]
    return np.array([run["miss"] / np.hypot(run["error"], run["truth_error"]) for run in kept])


def counts_of(runs):
    tests = (lambda run: run["reliable"], is_wrong, lambda run: "raised" in run)
    return [sum(map(test, runs)) for test in tests]


def summary(label, runs):
    sizes, pulls = sorted({run["parameters"] for run in runs}), pulls_of(runs)
    misses = [abs(run["miss"]) for run in runs if run["reliable"]]
    calls = [run["calls"] for run in runs if run.get("calls")]
    return [
        label.replace("_", " "),
        f"{sizes[0]} to {sizes[-1]}" if len(sizes) > 1 else sizes[0],
        len(runs),
        *counts_of(runs),
        f"{np.max(misses):.3f}" if misses else "",
        *([f"{pulls.mean():+.2f}", f"{pulls.std(ddof=1):.2f}"] if len(pulls) > 1 else ["", ""]),
        f"{np.median([run['seconds'] for run in runs]):.2f}",
        f"{np.median(calls):.0f}" if calls else "",
    ]


def missed_targets(runs, mode):
    (reliable, wrong, raised), pulls = counts_of(runs), pulls_of(runs)
    missed = {f"{wrong} reliable and wrong": wrong, f"{raised} raised": raised}
    if mode in ("compare", "batch", "numpyro", "with-priors"):
        missed[f"only {reliable / len(runs):.1%} reliable"] = reliable < 0.95 * len(runs)
        if len(pulls) > 1:
            spread = pulls.std(ddof=1)
            missed[f"pulls with sd {spread:.2f}"] = not 0.8 <= spread <= 1.3
    return [target for target, failed in missed.items() if failed]


def share(text):
    part, parts = map(int, text.split("/"))
    if not 1 <= part <= parts:
        raise argparse.ArgumentTypeError("give I/N with I from 1 to N, such as 1/2")
    return slice(part - 1, None, parts)


def parse():
    parser = argparse.ArgumentParser(
        "python -m benchmarks.gauntlet",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("families", nargs="*", metavar="FAMILY", help=f"any of {', '.join(FAMILIES)}")
    add("--seeds", type=int, default=sys.maxsize, metavar="N", help="the first N of each program")
    add(
        "--offset", type=int, default=0, metavar="K", help="start at seed K; 100 gives new problems"
    )
    add("--share", type=share, default=slice(None), metavar="I/N", help="part I of N, from 1")
    add("--fresh", action="store_true", help="solve again what is already on disk")
    modes = parser.add_mutually_exclusive_group()
    for mode, (_, text) in FORMS.items():
        modes.add_argument(f"--{mode}", dest="mode", action="store_const", const=mode, help=text)
    parser.set_defaults(mode="compare")
    options = parser.parse_args()
    names = options.families or FAMILIES
    if unknown := sorted(set(names) - set(FAMILIES)):
        parser.error(f"no family is called {', '.join(unknown)}; choose from {', '.join(FAMILIES)}")
    programs = [p for p in programs_of(options.mode) if p.family in names]
    if options.seeds < 1 or options.offset < 0 or not programs[options.share]:
        parser.error("these options select no problem")
    return programs[options.share], options


def main():
    programs, options = parse()
    jax.config.update("jax_enable_x64", options.mode != "float32")
    warnings.simplefilter("ignore", mj.ReliabilityWarning)
    families = {}
    for program in programs:
        seeds = range(options.offset, options.offset + min(program.seeds, options.seeds))
        if runs := runs_of(program, seeds, options.mode, options.fresh):
            families.setdefault(program.family, []).extend(runs)
    everything = [run for runs in families.values() for run in runs]
    rows = [summary(label, runs) for label, runs in (families | {"all": everything}).items()]
    missed = missed_targets(everything, options.mode)
    verdict = f"Targets missed: {'; '.join(missed)}." if missed else "All targets are met."
    report(f"gauntlet-{options.mode}", markdown(HEADER, rows), verdict)
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
