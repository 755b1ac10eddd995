"""Open a checkpoint of version 1, whose one ``probe`` went through the algorithms of its day.

In order, the probe holds the summaries of the first pilot, the pilots, the true parameters, and for
each model its likelihood and parameters at ``first_points``. All but the summaries can be made
again. Those depend on any fitted fiducials, which were not stored, so we solve for them.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.base.shared_work import Results, match
from moped_jax.comparison.fiducials import with_fitted_fiducials
from moped_jax.studies.first_maps import first_points
from moped_jax.studies.identity import log_likelihoods
from moped_jax.studies.plan import Plan


@dataclasses.dataclass(frozen=True)
class Migration:
    differences: list[str]
    """What shows the folder to be another study's."""
    fiducials: Results
    unconfirmed: int = 0
    """How many stored realisations may be compressed at other points than ``fiducials``."""


def migrate(plan: Plan, probe: np.ndarray, chunks: list[Results], count: int) -> Migration:
    problem, centres = plan.unfitted, {}
    pilots = np.asarray(problem.data.values)
    parts: list[tuple[str, Any]]
    parts = [("noise or true data", part) for part in (pilots[0, :256], np.sum(pilots**2, 1))]
    parts += [("true parameters", x) for x in plan.truth.parameters(plan.settings.key).values()]
    for index, (name, model) in enumerate(plan.models.items()):
        try:
            points, log_weights = first_points(model)
        except (NotImplementedError, ImportError, TypeError, ValueError):
            return Migration([f"priors in {name!r}"], {})  # the release could not take this one
        values = log_likelihoods(plan, name, {k: v[:-1] for k, v in points.items()})
        values = np.where(np.isnan(values + log_weights[:-1]), -np.inf, values + log_weights[:-1])
        parts += [(f"likelihoods in {name!r}", values)]
        parts += [(f"priors in {name!r}", points[label][:4]) for label in sorted(points)]
        if model.fiducial is None:  # where a linear model was compressed
            centres[f"fitted/{index}"] = np.hstack([points[k][-1].ravel() for k in model.names])

    sizes = [np.size(part) for _, part in parts]
    if sum(sizes) > len(probe):
        return Migration(["models, priors or true parameters"], {})
    summaries, *kept = np.split(probe, len(probe) - np.cumsum(sizes[::-1])[::-1])
    pairs = zip(parts, kept, strict=True)
    if changed := [words for (words, own), old in pairs if not match(old, np.ravel(own))]:
        return Migration(list(dict.fromkeys(changed)), {})

    done = sum(len(chunk["full/0"]) for chunk in chunks)
    if not (fitted := plan.fitted()):
        found = _solved(plan, centres, list(centres), summaries)
        return Migration(["fiducials"] if found is None else [], {})
    for start in _starts(plan):
        found = _solved(plan, centres | start, list(start), summaries)
        if found is not None and (not 0 < done < count or _repeats(plan.at(found), chunks[0])):
            return Migration([], found)
    return Migration([], fitted, done)


def _starts(plan: Plan) -> Iterator[Results]:
    yield plan.fitted()
    for search in range(1, 12):  # each may end at another of several equal modes
        yield plan.fitted(
            with_fitted_fiducials(plan.unfitted, plan.settings.key_for(f"fiducials {search}"))
        )


def _solved(plan: Plan, start: Results, free: list[str], summaries: np.ndarray) -> Results | None:
    """Fiducials near ``start`` that give these summaries of the first pilot, by Gauss-Newton."""
    priors = {f"fitted/{i}": model.prior for i, model in enumerate(plan.unfitted.models.values())}
    ends = np.cumsum([priors[label].dimension for label in free], dtype=int)
    root = np.sqrt(np.finfo(float_type()).eps)

    def at(z: np.ndarray) -> Results:
        pairs = zip(free, np.split(z.astype(float_type()), ends), strict=False)
        return start | {label: np.asarray(_values(priors[label], part)) for label, part in pairs}

    def miss(fiducials: Results) -> np.ndarray:
        own = np.asarray(plan.unfitted.data.row(0).observe(plan.at(fiducials).plain.view))
        return (own.reshape(summaries.shape) - summaries) / (1 + np.abs(summaries))

    # ValueError: there is no compression at a trial point, or it has another number of summaries.
    try:
        if np.all(np.abs(miss(start)) < 3 * root):
            return start
        z = np.hstack([[], *(_position(priors[label], start[label]) for label in free)])
        for _ in range(10 if free else 0):
            if np.all(np.abs(residual := miss(at(z))) < 3 * root):
                return at(z)
            steps = root * np.eye(len(z))
            slopes = np.stack([(miss(at(z + step)) - residual) / root for step in steps], 1)
            z = z - np.linalg.lstsq(slopes, residual, rcond=10 * root)[0]
    except ValueError:
        pass
    return None


def _repeats(plan: Plan, chunk: Results) -> bool:
    """Whether the first realisations come out as stored. Summaries are near zero at any mode."""
    count = min(16, len(chunk["full/0"]))
    again = plan.run(np.arange(count))
    for index in range(len(plan.models)):
        old, new = (columns[f"compressed/{index}"][:count] for columns in (chunk, again))
        error = np.hypot(chunk[f"error/{index}"][:count], again[f"error/{index}"])
        if np.mean(np.isclose(old, new, 0, 3 * np.nan_to_num(error) + 0.01, equal_nan=True)) < 0.75:
            return False
    return True


_values = compiled(lambda prior, z: prior.flatten(prior(z)))
_position = compiled(lambda prior, values: prior.position(prior.unflatten(values)))
