"""Unchecked compression beside the default: ``python -m benchmarks.compression``."""

import warnings

import jax
import numpy as np

import moped_jax as mj
from benchmarks.harness import markdown, report
from tests.nonlinear import FAMILIES, nonlinear
from tests.problems import poisson_spectrum, red_noise

PROBLEMS = 120


def measure(seed):
    problem = nonlinear(seed)
    truth, coarser = problem.log_evidence(), problem.log_evidence(cells=170)
    assert abs(truth - coarser) < 0.005, "the quadrature has not converged"
    arguments, key = (problem.model, problem.data, problem.noise), jax.random.key(seed)
    plain, ours = (mj.compare(*arguments, key=key, compression=kind) for kind in ("moped", "auto"))
    misses = (abs(result.log_evidence["model"] - truth) for result in (plain, ours))
    return *misses, ours.log_evidence_error["model"], ours.reliable, ours.compression is None


def summary(label, rows):
    plain, ours, error, reliable, full = np.transpose(rows)
    good = (reliable > 0) & (ours < 0.1)
    silent = (reliable > 0) & (ours > 0.1) & (ours > 4 * error)
    figures = [f"{np.median(x):.3g} / {x.max():.3g}" for x in (plain, ours)]
    counts = [int(x.sum()) for x in (plain < 0.1, good, silent, full)]
    return [label, len(rows), figures[0], counts[0], figures[1], *counts[1:]]


def nonlinear_table():
    results = np.array([measure(seed) for seed in range(PROBLEMS)])
    seeds = np.arange(PROBLEMS)
    groups = {shape.__name__.replace("_", " "): seeds % 5 == i for i, shape in enumerate(FAMILIES)}
    groups |= {"weak signal": seeds // 5 % 2 == 0, "strong signal": seeds // 5 % 2 == 1}
    groups |= {"good fiducial": seeds // 10 % 2 == 0, "bad fiducial": seeds // 10 % 2 == 1}
    header = ["problems", "count", "`moped` error, median / worst", "`moped` within 0.1"]
    header += ["`auto` error, median / worst", "reliable and within 0.1", "silently wrong"]
    rows = [summary(label, results[kept]) for label, kept in (groups | {"all": seeds >= 0}).items()]
    return markdown([*header, "used the full data"], rows)


def score_table():
    rows, key = [], jax.random.key(0)
    cases = (poisson_spectrum, (-590.8697, -577.7201)), (red_noise, (-1543.2984, -1541.6660))
    for make, truths in cases:
        models, data = make()
        models = {name: mj.fit_fiducial(model, data, key=key) for name, model in models.items()}
        forms = [mj.score(models, data, curvature=kind) for kind in ("observed", "fisher")]
        results = [mj.compare(models, data, key=key, compression=c) for c in ("auto", *forms)]
        for name, truth in zip(models, truths, strict=True):
            misses = [f"{result.log_evidence[name] - truth:+.3f}" for result in results]
            rows.append([f"{make.__name__.replace('_', ' ')}: {name}", *misses])
    return markdown(["model", "`auto`", "scores, observed Hessian", "scores, Fisher matrix"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mj.ReliabilityWarning)
    report("compression", nonlinear_table(), score_table())
