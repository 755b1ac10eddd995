"""``tension``: whether independent data sets agree under one model."""

from collections.abc import Mapping
from typing import Any

from jax import Array

from moped_jax.analysis.concordance import simulated
from moped_jax.analysis.experiment import Experiment
from moped_jax.analysis.parts import separated
from moped_jax.analysis.result import Tension
from moped_jax.backend.tracers import is_traced
from moped_jax.base.inputs import as_count, warn
from moped_jax.comparison.settings import as_settings
from moped_jax.emulation.codes.ledger import sharing_calls
from moped_jax.integrators.base import Integrator
from moped_jax.models.named import AnyModel
from moped_jax.noise import Noise
from moped_jax.studies.truth import as_truth


def tension(
    model: AnyModel,
    data: Mapping[str, Any],
    noise: Mapping[str, Noise] | None = None,
    *,
    key: Array,
    realisations: int = 0,
    method: Integrator | str = "auto",
    tolerance: float | None = None,
    progress: bool = True,
) -> Tension:
    """Whether two or more independent data sets agree: ln R, the suspiciousness and its p-value.

    The model is integrated as ``compare`` would do it, on all the data and on each data set alone.
    A parameter that a data set does not depend on is left out of that posterior. Data sets that
    share none have ln R = 0 and p = 1. A slow code's ``max_calls`` holds for the whole run.

    Args:
        model: One model of all the data sets. Its mean returns a dict with the keys of ``data``.
            A user's own ``log_likelihood`` must sum a term for each entry that it is given.
        data: A dict of data sets, or of batches of one shape.
        noise: For a ``Model``, a dict with the noise of each.
        realisations: How many times to simulate all the data sets from one draw of the prior. That
            gives the distribution of ln R where they agree, and the place of the real data in it.
            These evidences have a tolerance of 0.1, unless you name a ``tolerance`` or ``method``.

    The other arguments are those of ``compare``, and hold for each evidence.

    Examples:
        >>> x, key = np.linspace(0, 1, 20), jax.random.key(0)
        >>> noise = mj.DiagonalNoise(sigma=np.full(20, 0.3))
        >>> model = mj.Model(lambda p: {"A": p["b"] * x, "B": p["b"] * x}, {"b": dist.Normal(0, 3)})
        >>> errors = noise.sample(key)
        >>> data = {"A": 0.5 * x + errors, "B": x + errors}
        >>> found = mj.tension(model, data, {"A": noise, "B": noise}, key=key)
        >>> print(f"{found.sigma:.1f} sigma")
        3.1 sigma
    """
    _check(model, data, noise)
    settings = as_settings(key, method, tolerance, progress)
    count = as_count(realisations, "realisations", 0, each=8)
    joint = Experiment(model, data, noise)
    if is_traced((joint.traced, joint.problem.data.values, joint.problem.noise, settings.key)):
        raise TypeError("`tension` cannot run under jit, vmap or grad. Pass batches instead.")
    experiments = [joint, *separated(joint)]
    # A model that cannot be simulated is refused before the work.
    truth = as_truth(model, noise, None, settings.key) if count else None
    with sharing_calls():
        comparisons = {own.name: own.compared(settings) for own in experiments}
        concordance = None if truth is None else simulated(truth, experiments, count, settings)
    readers = [own.model.names for own in experiments[1:]]
    shared = tuple(name for name in model.names if sum(name in own for own in readers) > 1)
    result = Tension(comparisons, shared, concordance)
    warn(result.doubts)
    return result


def _check(model: Any, data: Any, noise: Any) -> None:
    if not isinstance(model, AnyModel):
        raise TypeError(
            f"`model` must be one Model or LikelihoodModel, got {type(model).__name__}. Each model "
            "has a tension of its own."
        )
    if not isinstance(data, Mapping) or len(data) < 2:
        raise ValueError(
            "`data` must be a dict of two or more data sets, as in {'bao': ..., 'sn': ...}."
        )
    if isinstance(noise, Noise):
        raise ValueError(
            f"`noise` must be a dict with the noise of each of {list(data)}. One noise for them "
            "all may correlate them, and these statistics hold only for independent data sets."
        )
