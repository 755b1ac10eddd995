"""The entry points through which a problem can be solved. Each is a form of the gauntlet.

A form takes a problem and its seed, and gives a run, or None if it does not apply. That of a batch
takes a list of problems.
"""

import dataclasses

import jax
import numpy as np
import numpyro.distributions as dist

import moped_jax as mj
from benchmarks.gauntlet.catalogues import as_object
from benchmarks.gauntlet.derivatives import Slopes
from benchmarks.gauntlet.numpyro_styles import as_numpyro
from benchmarks.gauntlet.slow import slowed
from moped_jax.engine.stages import SIDE_BY_SIDE

CROWD = 100
"""The like rows among which a batch hides its problems."""
KEYS = 4
"""A derivative's error is its scatter over so many keys."""


def as_runs(result, rows=slice(None)):
    columns = (
        np.atleast_1d(result.log_evidence["model"]),
        result.log_evidence_error["model"],
        result.status["model"] == 0,  # a model that does not fit is no excuse for a wrong integral
        result.status["model"],
        result.method["model"],
    )
    return [
        as_run(*own) | {"calls": result.calls}
        for own in zip(*(x[rows] for x in np.broadcast_arrays(*columns)), strict=True)
    ]


def as_run(value, error, reliable, status, method):
    figures = {"value": float(value), "error": float(error), "reliable": bool(reliable)}
    return figures | {"status": mj.Status(int(status)).name, "method": str(method)}


def compared(problem, seed, data=None):
    data = problem.data if data is None else data
    return mj.compare(problem.model, data, problem.noise, key=jax.random.key(seed), progress=False)


def by_compare(problem, seed):
    return problem and as_runs(compared(problem, seed))[0]


def by_evidence(problem, seed, method="auto"):
    inputs = problem.model, problem.data, problem.noise
    result = mj.evidence(*inputs, key=jax.random.key(seed), method=method)
    return as_run(result.log_evidence, result.error, result.reliable, result.status, "evidence")


def by_rough_evidence(problem, seed):
    """The first stage alone, with an eighth of its points. It may flag, but must not be wrong."""
    if 2 <= problem.parameters <= 4:
        return by_evidence(problem, seed, mj.Importance(samples=1024))
    return None


def by_traced_evidence(problem, seed):
    """Under ``vmap`` every step is traced, as under ``jit``, and the seeds share one program."""

    def evidence(key):
        result = mj.evidence(problem.model, problem.data, problem.noise, key=key)
        return result.log_evidence, result.error, result.reliable, result.status

    return as_run(*(x[0] for x in jax.vmap(evidence)(jax.random.key(seed)[None])), "evidence")


def by_catalogue(problem, seed):
    result = as_object(problem, seed) if problem.parameters <= SIDE_BY_SIDE.parameters else None
    return result and as_runs(result)[0]


def by_emulator(problem, seed):
    return by_compare(slowed(problem), seed)


def by_refusal(problem, seed):
    """Where no answer need be given. Refusing a cache counts as a flag."""
    try:
        return by_compare(problem, seed)
    except ValueError as error:
        if "holds the calls of another function" not in str(error):
            raise
        return as_run(np.nan, np.nan, False, 0, "refused")


def by_numpyro(problem, seed):
    is_written_so = getattr(problem.model, "observations", None) is not None
    return by_compare(problem if is_written_so else as_numpyro(problem, seed), seed)


def other_prior(entry, factor):
    """Wider or narrower about the same centre, if it is of a kind that can be."""
    inner = entry.base_dist if type(entry) is dist.ExpandedDistribution else entry
    if type(inner) is dist.Normal:
        other = dist.Normal(inner.loc, factor * inner.scale)
    elif type(inner) is dist.Uniform:
        margin = (factor - 1) / 2 * (inner.high - inner.low)
        other = dist.Uniform(inner.low - margin, inner.high + margin)
    else:
        return None
    return other.expand(entry.batch_shape)


def by_other_priors(problem, seed):
    """From a wider prior, which may be reweighted, or for odd seeds from a narrower one."""
    model, factor = problem.model, 0.5 if seed % 2 else 1.1
    changed = {k: other for k, x in model.entries.items() if (other := other_prior(x, factor))}
    if not changed or getattr(model, "observations", None) is not None:
        return None
    prior, options = model.entries | changed, {"constraint": model.constraint}
    if isinstance(model, mj.Model):
        start = mj.Model(model.mean, prior, **options)
    else:
        start = mj.LikelihoodModel(
            model.log_likelihood, prior, data_shape=model.data_shape, **options
        )
    first = compared(dataclasses.replace(problem, model=start), seed)
    return as_runs(first.with_priors({"model": {k: model.prior[k] for k in changed}}))[0]


def in_a_crowd(problems, seed):
    """As one batch, in which the first problem has many near copies and so the others are odd."""
    first, data = problems[0], np.stack([problem.data for problem in problems])
    crowd = np.repeat(data[:1], CROWD, 0)
    if first.noise is not None:
        crowd = crowd + 0.2 * first.noise.sample(jax.random.key(1), (CROWD,))
    rows = np.random.default_rng(seed).permutation(CROWD + len(data))
    result = compared(first, seed, np.concatenate([data, crowd])[rows])
    return as_runs(result, np.argsort(rows)[: len(data)])


def along_the_data(problem):
    """A change of the data by one sigma in a random direction, or None where that has no truth."""
    if not isinstance(problem.model, mj.Model) or problem.data.ndim != 1:
        return None
    data, direction = problem.data.copy(), np.random.default_rng(0).normal(size=len(problem.data))
    direction = np.asarray(problem.noise.colour(direction / np.linalg.norm(direction)))

    def truth():
        step, truths = 0.1, []
        for shift in (-step, 0, step):
            problem.data[:] = data + shift * direction  # which the problem's truth reads
            truths.append(problem.truth())
        problem.data[:] = data
        values, errors = np.transpose(truths)
        is_known = np.ptp(values) > 0 and errors.max() < 1e-5
        return is_known and (values @ [-0.5, 0, 0.5] / step, values @ [1, -2, 1] / step**2)

    return (lambda a: (problem.model, data + a * direction)), truth


def by_derivatives(problem, seed):
    """The first two derivatives, in the prior's arguments or else in the data.

    The run is of the one that is further off, in units of the size that the two of them set.
    """
    if isinstance(problem, Slopes):
        found = (lambda a: (problem.model(a), problem.data)), problem.truth
    else:
        found = along_the_data(problem)
    if not (found and (truth := found[1]())):
        return None

    def log_evidence(a, key):
        result = mj.evidence(*found[0](a), problem.noise, key=key)
        return result.log_evidence, result.status

    def both(key):
        def slope(a):
            return jax.jvp(lambda a: log_evidence(a, key), (a,), (1.0,), has_aux=True)[1:]

        first, second, status = jax.jvp(slope, (0.0,), (1.0,), has_aux=True)
        return [first, second], status

    values, statuses = zip(*map(both, jax.random.split(jax.random.key(seed), KEYS)), strict=True)
    sizes = max(abs(truth[0]), abs(truth[1]) ** 0.5) ** np.array([1, 2])
    misses, errors = (np.array(values[0]) - truth) / sizes, np.std(values, 0, ddof=1) / sizes
    worst = np.argmax(np.abs(misses))
    run = as_run(np.nan, errors[worst], statuses[0] == 0, statuses[0], f"order {worst + 1}")
    return run | {"miss": float(misses[worst]), "truth_error": 0.0, "allowed": 0.02}


FORMS = {
    "compare": (by_compare, "one data set through mj.compare, the default"),
    "evidence": (by_evidence, "use mj.evidence"),
    "rough": (by_rough_evidence, "use mj.evidence with 1,024 samples, at two to four parameters"),
    "traced": (by_traced_evidence, "use mj.evidence under vmap"),
    "batch": (in_a_crowd, "pass the seeds as the odd rows of one batch"),
    "catalogue": (by_catalogue, "as an object of a catalogue, if the short stage serves it"),
    "derivatives": (by_derivatives, "differentiate mj.evidence twice"),
    "numpyro": (by_numpyro, "write each model in NumPyro, in a style that the seed picks"),
    "with-priors": (
        by_other_priors,
        "compare under other priors, then change to the true ones",
    ),
    "float32": (by_compare, "compare in float32"),
    "emulated": (by_emulator, "hide each mean from JAX, so that it must be emulated"),
    "refused": (by_refusal, "slow codes that have changed, or give only ln L: flag or refuse"),
}
