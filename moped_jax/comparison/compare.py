"""The front door."""

from typing import Any

from jax import Array

from moped_jax.comparison.check import CompressionCheck, check
from moped_jax.comparison.fit import verdict
from moped_jax.comparison.report import fit_remarks, status_doubts, warn
from moped_jax.comparison.result import Comparison, statuses
from moped_jax.comparison.run import run, run_checked
from moped_jax.comparison.settings import Settings
from moped_jax.compression.linear import Compression
from moped_jax.inputs import as_key, as_tolerance, is_traced
from moped_jax.integrators.base import Integrator
from moped_jax.models import Models
from moped_jax.noise import Noise
from moped_jax.problem import AnyCompression, as_method, pose


def compare(
    models: Models,
    data: Any = None,
    noise: Noise | None = None,
    *,
    key: Array,
    compression: AnyCompression | str = "auto",
    method: Integrator | str = "auto",
    tolerance: float | None = None,
    progress: bool = True,
) -> Comparison:
    """Evidences and Bayes factors of several models, for one data set or a batch.

    Args:
        models: A dict from names to ``Model`` or ``LikelihoodModel``.
        data: Of shape ``(n,)`` or ``(R, n)``. Leave it out if ``compression`` carries its own.
        noise: The noise of any ``Model``.
        key: A JAX random key. The same key gives the same result.
        compression: ``"auto"`` checks the summaries against the full data and enlarges them
            until they are right. ``"moped"`` and ``"score"`` compress once, at the fiducials, as
            in the paper, and check nothing; nor does a compression passed here. ``"none"`` uses
            the full data.
        method: An integrator, or ``"auto"`` for the cheapest that passes its diagnostics and
            reaches the tolerance.
        tolerance: The error wanted in each ln Z. The default is 0.02 for up to four parameters,
            and grows as the root of their number.
        progress: Whether long runs show a progress bar in a terminal or a notebook.
    """
    settings = Settings(as_key(key), as_method(method), as_tolerance(tolerance), progress)
    problem, compression = pose(
        models, data, noise, compression, ("auto", "moped", "score", "none")
    )
    if is_traced((problem.models, problem.data, problem.noise, settings.key)):
        raise TypeError(
            "`compare` makes choices from the values that it meets, so it cannot run under jit, "
            "vmap or grad. Use `evidence` there, or pass a batch of shape (R, n)."
        )
    outcome = run(problem.frozen(), compression, settings)
    result = Comparison(outcome, fit := verdict(outcome))
    warn(result.doubts + fit_remarks(fit))
    return result


def check_compression(
    compression: AnyCompression,
    models: Models,
    data: Any,
    noise: Noise | None = None,
    *,
    key: Array,
) -> CompressionCheck:
    """Measure what any compression does to the evidences of these models and data."""
    problem, compression = pose(models, data, noise, compression, ())
    if problem.data is None or (isinstance(compression, Compression) and problem.noise is None):
        raise ValueError("A check needs the full `data` and their `noise`.")
    outcome = run_checked(problem, compression, Settings(as_key(key), None, None, True))
    warn(status_doubts(statuses(outcome)))
    return check(outcome)
