"""Are the stated errors true? ``python -m benchmarks.calibration [integrator ...]``.

Each cell gives the mean and the standard deviation of (estimate - truth) / stated error over the
runs marked reliable, then the mean stated error. Every run is kept in ``benchmarks/results``, so
the work can be stopped and taken up again, or shared among processes with ``--problems``. Delete
that folder after a change to the code.
"""

import argparse
import json
import sys
import warnings

import jax
import numpy as np

import moped_jax as mj
from benchmarks.harness import OUTPUT, markdown, report
from tests.problems import NEED_DATA, PROBLEMS

KEYS = 50
METHODS = ("auto", "Importance", "SMC", "Nested", "NumPyroNested", "Laplace")


def runs(method, name):
    """For each key: the estimate less the truth, the stated error, and whether it is reliable."""
    path = OUTPUT / "calibration" / f"{method} {name}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    done = json.loads(path.read_text()) if path.exists() else []
    problem, integrator = PROBLEMS[name](), method if method == "auto" else getattr(mj, method)()
    # An integrator that flags its first five runs does not claim the problem.
    while len(done) < (KEYS if any(run[2] for run in done) else 5):
        estimate, error, reliable = problem.solve(jax.random.key(len(done)), method=integrator)
        done.append([float(estimate - problem.truth), float(error), float(reliable)])
        path.write_text(json.dumps(done))
    return np.array(done)


def cell(method, name):
    misses, errors, reliable = runs(method, name).T
    misses, errors = misses[reliable > 0], errors[reliable > 0]
    if not len(errors):
        return "flagged"
    # The references are given to four decimals, and the closed forms agree to rounding.
    pulls = misses / np.hypot(errors, 3e-5 if name in NEED_DATA else 1e-9)
    if errors.mean() < 1e-8 and np.abs(pulls).max() < 1:
        return "exact"
    notes = [f"{KEYS - len(pulls)} flagged"] if len(pulls) < KEYS else []
    notes += [f"worst {np.abs(pulls).max():.1f}"] if method == "auto" else []
    size = f"{errors.mean():.3f}" if errors.mean() >= 5e-4 else "< 0.001"
    return ", ".join([f"{pulls.mean():+.2f} ± {pulls.std():.2f} ({size})", *notes])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=METHODS)
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=list(PROBLEMS))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mj.ReliabilityWarning)
    rows = []
    for name in arguments.problems:
        rows.append([name, *(cell(method, name) for method in arguments.methods)])
        print(rows[-1], file=sys.stderr)
    report("calibration", markdown(["problem", *arguments.methods], rows))
