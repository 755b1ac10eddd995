"""Are the stated errors true? ``python -m benchmarks.calibration [integrator ...]``.

Each cell gives the mean and the standard deviation of (estimate - truth) / stated error over the
runs marked reliable, then the mean stated error.
"""

import sys
import warnings

import jax
import numpy as np

import moped_jax as mj
from benchmarks.harness import in_new_process, markdown, report
from tests.problems import NEED_DATA, PROBLEMS

KEYS = 50
METHODS = ("auto", "Importance", "SMC", "Nested", "NumPyroNested", "Laplace")


def measure(method, name):
    warnings.simplefilter("ignore", mj.ReliabilityWarning)
    problem, integrator = PROBLEMS[name](), method if method == "auto" else getattr(mj, method)()
    runs = [problem.solve(jax.random.key(0), method=integrator)]
    count = KEYS
    while len(runs) < count:
        runs.append(problem.solve(jax.random.key(len(runs)), method=integrator))
        # An integrator that disclaims a problem at its first few keys has given its answer.
        count = len(runs) if len(runs) == 3 and not any(run[2] for run in runs) else count
    estimates, errors, reliable = np.transpose(runs)
    pulls = (estimates - problem.truth) / np.hypot(errors, 3e-5 if name in NEED_DATA else 1e-9)
    return {"values": [pulls[reliable > 0].tolist(), errors[reliable > 0].tolist(), len(runs)]}


def cell(method, name):
    pulls, errors, count = in_new_process("calibration.measure", method, name)["values"]
    if not pulls:
        return "flagged"
    flagged = f", {count - len(pulls)} flagged" if len(pulls) < count else ""
    if np.mean(errors) < 1e-8 and np.abs(pulls).max() < 1:
        return f"exact{flagged}"
    worst = f", worst {np.abs(pulls).max():.1f}" if method in ("auto", "Laplace") else ""
    return f"{np.mean(pulls):+.2f} ± {np.std(pulls):.2f} ({np.mean(errors):.3f}){worst}{flagged}"


if __name__ == "__main__":
    methods = sys.argv[1:] or METHODS
    rows = []
    for name in PROBLEMS:
        rows.append([name, *(cell(method, name) for method in methods)])
        print(rows[-1], file=sys.stderr)
    report("-".join(["calibration", *sys.argv[1:]]), markdown(["problem", *methods], rows))
