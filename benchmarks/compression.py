"""Unchecked score compression beside the default: ``python -m benchmarks.compression``."""

import warnings

import jax

import moped_jax as mj
from benchmarks.harness import markdown, report
from tests.problems import poisson_spectrum, red_noise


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
    report("compression", score_table())
