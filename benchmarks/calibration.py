"""Are the stated errors true? ``python -m benchmarks.calibration [--seconds S] [integrator ...]``.

Each cell gives the mean and the standard deviation of (estimate - truth) / stated error over the
runs marked reliable, then the mean stated error.
"""

import argparse
import sys
import time
import warnings

import jax
import numpy as np

import moped_jax as mj
from benchmarks.harness import markdown, report
from tests.problems import NEED_DATA, PROBLEMS

KEYS = 50
METHODS = ("auto", "Importance", "SMC", "Nested", "NumPyroNested", "Laplace")


def cell(method, name, seconds):
    problem, integrator = PROBLEMS[name](), method if method == "auto" else getattr(mj, method)()
    runs, start = [], time.time()
    while len(runs) < KEYS and time.time() < start + seconds:
        runs.append(problem.solve(jax.random.key(len(runs)), method=integrator))
    estimates, errors, reliable = np.transpose(runs)
    # The references are given to four decimals, and the closed forms agree to rounding.
    pulls = (estimates - problem.truth) / np.hypot(errors, 3e-5 if name in NEED_DATA else 1e-9)
    pulls, errors = pulls[reliable > 0], errors[reliable > 0]
    notes = [f"{len(runs)} keys"] if len(runs) < KEYS else []
    notes += [f"{len(runs) - len(pulls)} flagged"] if 0 < len(pulls) < len(runs) else []
    if not len(pulls):
        return ", ".join(["flagged", *notes])
    if errors.mean() < 1e-8 and np.abs(pulls).max() < 1:
        return ", ".join(["exact", *notes])
    notes += [f"worst {np.abs(pulls).max():.1f}"] if method == "auto" else []
    return ", ".join([f"{pulls.mean():+.2f} ± {pulls.std():.2f} ({errors.mean():.3f})", *notes])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=METHODS)
    parser.add_argument("--seconds", type=float, default=np.inf, help="the most for each cell")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mj.ReliabilityWarning)
    rows = []
    for name in PROBLEMS:
        rows.append([name, *(cell(m, name, arguments.seconds) for m in arguments.methods)])
        print(rows[-1], file=sys.stderr)
    table = markdown(["problem", *arguments.methods], rows)
    report("-".join(["calibration", *arguments.methods]), table)
