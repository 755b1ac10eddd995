"""Simulate and compare any number of realisations, chunk by chunk."""

import functools
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.base.inputs import as_count, named, warn
from moped_jax.base.shared_work import Results, concatenated, in_all_processes, new_chunks
from moped_jax.comparison.checking.fit import judge_totals
from moped_jax.comparison.run import emulation_for
from moped_jax.comparison.settings import as_settings
from moped_jax.integrators.base import Integrator
from moped_jax.models.named import AnyModel, Models, as_named, check_simulates_all
from moped_jax.noise import Noise
from moped_jax.studies.checkpoint import Checkpoint, is_unemulated
from moped_jax.studies.plan import Plan, make_plan
from moped_jax.studies.result import Study
from moped_jax.studies.truth import as_truth


def study(
    models: Models,
    truth: str | AnyModel,
    noise: Noise | Mapping[str, Noise] | None = None,
    *,
    realisations: int,
    key: Array,
    parameters: Mapping[str, Any] | None = None,
    compression: str = "auto",
    method: Integrator | str = "auto",
    tolerance: float | None = None,
    chunk_size: int = 32768,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
) -> Study:
    """Simulate many data sets from a true model, and compare the models on each.

    Realisation i is the same for any ``realisations``, ``chunk_size`` and number of devices. The
    work spreads over all local devices, and over all processes after
    ``jax.distributed.initialize()``; each process makes the same call and gets the whole result.

    Args:
        models: A dict from names to the models to compare.
        truth: The name of the model that makes the data, or a model of its own.
        realisations: How many data sets to simulate.
        parameters: The true parameters. Without them, each realisation draws from the prior.
        compression: How to get the evidences of the full data, as in ``compare``. ``"moped"`` and
            ``"score"`` halve the work by restoring them from the compressed ones, unchecked.
        chunk_size: Realisations between checkpoints and steps of the progress bar.
        checkpoint: A folder for finished chunks. The same call resumes from it, or extends it.

    The other arguments are those of ``compare``.

    Examples:
        >>> x, key = np.linspace(0, 1, 40), jax.random.key(0)
        >>> noise = mj.DiagonalNoise(sigma=np.ones(40))
        >>> slope = mj.Model(lambda p: p["a"] * x, {"a": dist.Normal(0, 1)})
        >>> models = {"nothing": mj.Model(lambda p: 0 * x, {}), "slope": slope}
        >>> null = mj.study(models, "nothing", noise, realisations=10_000, key=key)
        >>> null.false_positive_rate("slope", threshold=2.5) < 0.01
        True
    """
    models = as_named(models)
    if not isinstance(truth, str | AnyModel):
        raise TypeError(f"`truth` must be one of {list(models)}, or a model; got {truth!r}.")
    count = as_count(realisations, "realisations", each=8 * len(models))
    size = as_count(chunk_size, "chunk_size")
    leads = jax.process_index() == 0
    settings = as_settings(key, method, tolerance, progress and leads)
    name = (
        truth if isinstance(truth, str) else next((k for k in models if models[k] is truth), None)
    )
    true_model = named(models, truth) if isinstance(truth, str) else truth
    check_simulates_all(true_model, models)
    with settings.clock, own_arithmetic():
        source = as_truth(true_model, noise, parameters, settings.key)
        with emulation_for(settings, (source, noise), f"study of {list(models)}") as emulation:
            # A study that was begun on the real codes goes on with them.
            emulation.is_on &= not in_all_processes(
                lambda: [{"begun": np.ones(1)}] if leads and is_unemulated(checkpoint) else []
            )
            plan = make_plan(models, true_model, source, noise, compression, settings, emulation)
            settings.clock.stage = "tuning on the first realisations"

            # The first process alone keeps the checkpoint, so no file system need be shared.
            @functools.cache
            def folder() -> Checkpoint | None:
                return (
                    Checkpoint(checkpoint, plan, count)
                    if checkpoint is not None and leads
                    else None
                )

            fitted = in_all_processes(lambda: [kept.fiducials] if (kept := folder()) else [])
        plan = plan.at(fitted[0]) if fitted else plan
        columns = _columns(plan, folder(), count, size)
        shares = plan.invalid_shares()

    full, error, compressed, status = [
        {model: columns[f"{kind}/{index}"] for index, model in enumerate(models)}
        for kind in ("full", "error", "compressed", "status")
    ]
    drawn = {label: columns[f"parameters/{label}"] for label in true_model.names}
    figures = name, drawn, full, error, compressed, status, compression in ("auto", "none"), shares
    fit, verdict = judge_totals(columns["chi_squared"], source.size)
    tested = None if plan.problem.noise is None else fit
    result = Study(
        *figures,
        emulation.reports,
        emulation.calls,
        tested,
        verdict,
        functools.partial(plan.best_fit, count),
    )
    warn([*result.doubts, *(kept.doubts() if (kept := folder()) else [])])
    return result


def _columns(plan: Plan, kept: Checkpoint | None, count: int, size: int) -> Results:
    """The results of so many realisations: those that are kept, and then new chunks."""
    chunks = in_all_processes(lambda: kept.read() if kept else [])
    starts = range(sum(len(chunk["full/0"]) for chunk in chunks), count, size)
    for start, chunk in new_chunks(plan.run, starts, plan.settings.clock, "realisations"):
        chunks.append(chunk)
        if kept:
            kept.write(start, chunk)
    return {label: values[:count] for label, values in concatenated(chunks).items()}
