"""Solve the problems, and keep every truth and every run on disk as soon as it is known."""

import json
import sys
import time
import zlib

import jax
import numpy as np

from benchmarks.gauntlet.forms import FORMS
from benchmarks.gauntlet.truths import Truth
from benchmarks.harness import OUTPUT

FOLDER = OUTPUT / "gauntlet"


class Log:
    """A file with a line of JSON for each entry. Each program has its own, as processes share."""

    def __init__(self, folder, program):
        self.path = FOLDER / folder / f"{program.name}.jsonl"
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        self.entries = dict(map(json.loads, lines))

    def add(self, label, entry):
        self.entries[label] = entry
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a") as file:
            print(json.dumps([label, entry]), file=file)


def label_of(seed, problem):
    """The data are part of the label, so that a changed problem does not take an old entry."""
    return f"{seed} {zlib.crc32(problem.data.tobytes()):08x}"


def solve(form, problems, seed):
    """A run for each problem, or None where the form does not apply."""
    function = FORMS[form][0]
    return function(problems, seed) if form == "batch" else [function(problems[0], seed)]


def attempt(form, problems, seed):
    """Solve one problem, or a batch. An exception is an outcome like any other."""
    start = time.perf_counter()
    try:
        runs = solve(form, problems, seed)
    except Exception as problem:
        raised = f"{type(problem).__name__}: {problem}".splitlines()[0][:200]
        failed = {"miss": np.nan, "error": np.nan, "truth_error": 0.0, "reliable": False}
        runs = [failed | {"raised": raised}] * len(problems)
    seconds = (time.perf_counter() - start) / len(problems)
    return [run and run | {"seconds": seconds} for run in runs]


def is_wrong(run):
    """Reliable, and off by more than both four errors and 0.1, or 2% for a derivative."""
    allowed = max(run.get("allowed", 0.1), 4 * np.hypot(run["error"], run["truth_error"]))
    return run["reliable"] and not abs(run["miss"]) <= allowed


def progress(program, run):
    verdict = "WRONG" if is_wrong(run) else "reliable" if run["reliable"] else "flagged"
    outcome = run.get("raised") or (
        f"{run['miss']:+.4f} +- {run['error']:.4f}, {verdict}, {run['status']}, {run['method']}"
        + (f", {run['calls']} calls" if run.get("calls") else "")
    )
    print(f"{program.name} {run['seed']}: {outcome}, {run['seconds']:.1f} s", file=sys.stderr)


def runs_of(program, seeds, form, fresh):
    """A run for each seed to which the form applies, from disk if it is there."""
    with jax.enable_x64(form != "float32"):
        log, truths = Log(form, program), Log("truths", program)
        problems = {seed: program.problem(seed) for seed in seeds}
        labels = {seed: label_of(seed, problem) for seed, problem in problems.items()}
        wanted = [seed for seed in problems if fresh or labels[seed] not in log.entries]
        for group in [wanted] if wanted and form == "batch" else [[seed] for seed in wanted]:
            runs = attempt(form, [problems[seed] for seed in group], group[0])
            for seed, run in zip(group, runs, strict=True):
                problem, label = problems[seed], labels[seed]
                if run and "miss" not in run:
                    if label not in truths.entries:
                        truths.add(label, problem.truth())
                    truth = Truth(*truths.entries[label])
                    run |= {"miss": run["value"] - truth.value, "truth_error": truth.error}
                log.add(label, run and run | {"seed": seed, "parameters": problem.parameters})
                if run:
                    progress(program, log.entries[label])
    return [run for label in labels.values() if (run := log.entries[label])]
