"""``compare``, in its steps: check, emulate, choose the summaries, integrate, verify, report."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

from jax import Array

from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.backend.tracers import is_traced
from moped_jax.base.inputs import as_count, warn
from moped_jax.comparison.catalogues.run import catalogue_findings
from moped_jax.comparison.checking.compression_check import CompressionCheck, measure_compression
from moped_jax.comparison.choosing.choose import choose_summaries
from moped_jax.comparison.doubts import fit_remarks, status_doubts
from moped_jax.comparison.findings import Findings
from moped_jax.comparison.given_samples import as_draws
from moped_jax.comparison.object_report import misfit_remarks
from moped_jax.comparison.outcome import Outcome
from moped_jax.comparison.result import Comparison
from moped_jax.comparison.run import Run
from moped_jax.comparison.settings import Settings, as_settings
from moped_jax.compression.base import BaseCompression
from moped_jax.core.catalogues.catalogue import as_catalogue, may_compress
from moped_jax.core.problem import Problem, as_problem
from moped_jax.integrators.base import Integrator
from moped_jax.models.named import Models
from moped_jax.noise import Noise


def compare(
    models: Models,
    data: Any = None,
    noise: Noise | Mapping[str, Noise] | None = None,
    *,
    key: Array,
    compression: BaseCompression | str = "auto",
    method: Integrator | str = "auto",
    tolerance: float | None = None,
    max_seconds: float | None = None,
    samples: Any = None,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
    chunk_size: int | None = None,
) -> Comparison:
    """Evidences and Bayes factors of several models, for one data set, a batch or a catalogue.

    Args:
        models: A dict from names to ``Model`` or ``LikelihoodModel``. One model alone is
            named ``"model"``.
        data: One data set in the form of the models' mean, or a batch with further axes in front.
            Or a ``Catalogue``, which holds its own noise. Leave it out if ``compression`` carries
            its own.
        noise: The noise of any ``Model``, or a dict of them for a dict of data sets.
        key: A JAX random key. The same key gives the same result.
        compression: ``"auto"`` checks the summaries against the full data and enlarges them
            until they are right. ``"moped"`` and ``"score"`` compress once, at the fiducials, as
            in the paper, and check nothing; nor does a compression passed here. ``"none"`` uses
            the full data.
        method: An integrator, or ``"auto"`` for the cheapest that passes its diagnostics and
            reaches the tolerance. Only ``"auto"`` emulates an ``external_mean``.
        tolerance: The error wanted in each ln Z. The default is 0.02 for up to four parameters,
            and grows as the root of their number.
        max_seconds: When to stop and return what there is, with ``OUT_OF_TIME`` on each figure
            that falls short. The step in hand is finished first, be it a compilation or a call of
            a slow code. The result then depends on the machine's speed, and not on the key alone.
        samples: Posterior samples that you already have, as a dict from the names of models to
            their chains. A chain is a dict of arrays, a NumPyro ``MCMC``, ArviZ data, GetDist
            samples, a data frame or a ``Posterior``. They are a start, and are never trusted.
        progress: Whether long runs show a progress bar in a terminal or a notebook.
        checkpoint: For a catalogue, a folder for finished chunks. The same call resumes from it.
        chunk_size: The objects in each chunk. The default is from 16 to 8,192, by their cost.

    Examples:
        >>> x, key = np.linspace(0, 1, 20), jax.random.key(0)
        >>> noise = mj.DiagonalNoise(sigma=np.full(20, 0.3))
        >>> slope = mj.Model(lambda p: p["b"] * x, {"b": dist.Normal(0, 3)})
        >>> models = {"slope": slope, "nothing": mj.Model(lambda p: 0 * x, {})}
        >>> result = mj.compare(models, 0.5 * x, noise, key=key)
        >>> print(f"{result.log_bayes_factor('slope', 'nothing'):.2f}", result.reliable)
        6.22 True
    """
    settings = as_settings(key, method, tolerance, progress, max_seconds)
    if (catalogue := as_catalogue(models, data, noise)) is not None:
        as_draws(samples, {}, is_batch=True)  # which refuses any
        size = None if chunk_size is None else as_count(chunk_size, "chunk_size")
        with settings.clock, own_arithmetic():
            own = catalogue, settings, may_compress(compression), checkpoint, size
            result = Comparison(found := catalogue_findings(models, *own))
        assert found.objects is not None
        warn([" ".join(said)] if (said := result.doubts + misfit_remarks(found.objects)) else [])
        return result
    if checkpoint is not None or chunk_size is not None:
        raise ValueError("`checkpoint` and `chunk_size` need a Catalogue(data, noise) as `data`.")
    with settings.clock, own_arithmetic():
        problem = as_problem(models, data, noise, compression)
        _refuse_if_traced(problem, settings)
        draws = as_draws(samples, problem.models, problem.is_batch)
        settings = dataclasses.replace(settings, samples=draws)
        findings = Findings.of(Run.of(problem, settings))
    result = Comparison(findings)
    warn(result.doubts + fit_remarks(findings.verdict))
    return result


def check_compression(
    compression: BaseCompression,
    models: Models,
    data: Any,
    noise: Noise | Mapping[str, Noise] | None = None,
    *,
    key: Array,
) -> CompressionCheck:
    """Measure what any compression does to the evidences of these models and data."""
    problem, settings = as_problem(models, data, noise, compression, ()), as_settings(key)
    if problem.has_means and problem.noise is None:
        raise ValueError("A check needs the full `data` and their `noise`.")
    summaries = choose_summaries(dataclasses.replace(problem, mode="auto"), settings)
    outcome = Outcome.of(summaries, settings)
    warn(status_doubts(outcome.by_model("status")))
    return measure_compression(outcome)


def _refuse_if_traced(problem: Problem, settings: Settings) -> None:
    data = problem.data.values if problem.data.points else None
    if is_traced((problem.models, data, problem.noise, settings.key)):
        raise TypeError(
            "`compare` makes choices from the values that it meets, so it cannot run under jit, "
            "vmap or grad. Use `evidence` there, or pass a batch of shape (R, n)."
        )
