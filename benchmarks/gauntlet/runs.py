"""Solve the problems, and keep every truth and every run on disk as soon as it is known."""

import json
import sys
import time
import zlib

import jax
import numpy as np

import moped_jax as mj
from benchmarks.gauntlet.slow import slowed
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


def solve(mode, problem, data, key):
    """For each data set: ln Z, its error, and how it was found."""
    if mode == "evidence":
        result = mj.evidence(problem.model, data, problem.noise, key=key)
        value, error, status, method = result.log_evidence, result.error, result.status, "evidence"
        compressed, calls = False, None
    else:
        result = mj.compare(problem.model, data, problem.noise, key=key, progress=False)
        value, error = result.log_evidence["model"], result.log_evidence_error["model"]
        status, method = result.status["model"], result.method["model"]
        compressed, calls = result.compression is not None, result.calls
    columns = np.broadcast_arrays(np.atleast_1d(value), error, result.reliable, status, method)
    return [
        {
            "value": float(value),
            "error": float(error),
            "reliable": bool(reliable),
            "status": mj.Status(int(status)).name,
            "method": str(method),
            "compressed": compressed,
            "calls": calls,
        }
        for value, error, reliable, status, method in zip(*columns, strict=True)
    ]


def attempt(mode, problems, seed):
    """Solve one problem, or a batch. An exception is an outcome like any other."""
    data = np.stack([problem.data for problem in problems])
    start = time.perf_counter()
    try:
        runs = solve(mode, problems[0], data if mode == "batch" else data[0], jax.random.key(seed))
    except Exception as problem:
        raised = f"{type(problem).__name__}: {problem}".splitlines()[0][:200]
        runs = [{"value": np.nan, "error": np.nan, "reliable": False, "raised": raised}] * len(data)
    return [run | {"seconds": (time.perf_counter() - start) / len(data)} for run in runs]


def is_wrong(run):
    """Reliable, and off by more than both 0.1 and four errors."""
    allowed = max(0.1, 4 * np.hypot(run["error"], run["truth_error"]))
    return run["reliable"] and not abs(run["miss"]) <= allowed


def progress(program, run):
    verdict = "WRONG" if is_wrong(run) else "reliable" if run["reliable"] else "flagged"
    outcome = run.get("raised") or (
        f"{run['miss']:+.4f} +- {run['error']:.4f}, {verdict}, {run['status']}, {run['method']}"
        + (f", {run['calls']} calls" if run.get("calls") else "")
    )
    print(f"{program.name} {run['seed']}: {outcome}, {run['seconds']:.1f} s", file=sys.stderr)


def runs_of(program, seeds, mode, fresh):
    """A run for each seed, from disk if it is there. ``mode`` is one of the command's."""
    log, truths = Log(mode, program), Log("truths", program)
    problems = {seed: program.problem(seed) for seed in seeds}
    if mode == "emulated":
        problems = {seed: own for seed, problem in problems.items() if (own := slowed(problem))}
    labels = {seed: label_of(seed, problem) for seed, problem in problems.items()}
    wanted = [seed for seed in problems if fresh or labels[seed] not in log.entries]
    for group in [wanted] if wanted and mode == "batch" else [[seed] for seed in wanted]:
        runs = attempt(mode, [problems[seed] for seed in group], group[0])
        for seed, run in zip(group, runs, strict=True):
            problem, label = problems[seed], labels[seed]
            if label not in truths.entries:
                truths.add(label, problem.truth())
            truth = Truth(*truths.entries[label])
            run |= {"seed": seed, "parameters": problem.parameters}
            log.add(label, run | {"miss": run["value"] - truth.value, "truth_error": truth.error})
            progress(program, log.entries[label])
    return [log.entries[label] for label in labels.values()]
