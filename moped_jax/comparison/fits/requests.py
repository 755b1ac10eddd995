"""A comparison's best fits and pictures, each made when it is first asked for, and then kept."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.comparison.findings import Findings
from moped_jax.comparison.fit_records import BestFit, Curves, Picture
from moped_jax.comparison.fits import finding
from moped_jax.comparison.fits.pictures import panels_of, picture_of
from moped_jax.comparison.fits.subject import CLOSE_ENOUGH, Subject, as_best_fit, figures_at
from moped_jax.core.catalogues.objects import arrays_of, on_the_host
from moped_jax.core.problem import Problem
from moped_jax.emulation.pipeline import is_slow
from moped_jax.engine.objects.stack import Stack
from moped_jax.status import Status

_MOST_UNASKED = 32
"""A model with more parameters is fitted only on request, and not for a table or a file."""
_NOT_SAVED = "Ask for it before `save`, or name its row in `rows`."


@own_arithmetic()
def best_fit(found: Findings, name: str, row: int | None, may_call: bool = True) -> BestFit:
    """Of one row, or without one, of them all. ``may_call`` lets a slow code confirm it."""
    label = f"{'' if row is None else row}/{name}"
    if label not in found.fits:
        if row is not None and (whole := found.fits.get(f"/{name}")) is not None:
            return _mapped(whole, lambda x: x[np.unravel_index(row, found.shape)])
        found.fits[label] = _fitted(found, name, row)
    if may_call and label in found.unconfirmed and found.run is not None:
        found.fits[label] = _confirmed(found, name, row, found.fits[label])
        del found.unconfirmed[label]
    return found.fits[label]


def _fitted(found: Findings, name: str, row: int | None) -> BestFit:
    if found.models is not None and found.objects is not None:
        groups, key = found.models
        floors = np.ravel(found.information.mean_log_likelihood[name])
        rows = np.arange(len(floors)) if row is None else np.array([row])
        fit = finding.fit_of_objects(groups[name], found.objects, floors, rows, key)
        return _shaped(fit, found.shape if row is None else ())
    outcome = found.run_for("`best_fit`", _NOT_SAVED, for_catalogue=True).outcome
    problem, key = outcome.problem, outcome.settings.key_for(f"best fit of {name}")
    floors = np.ravel(outcome.estimates[name].mean_log_likelihood + np.ravel(found.constant))
    floors = floors if found.checked and found.has_full_scale else floors * np.nan
    if found.shape and row is None:
        return _shaped(
            finding.fit_of_batch(problem, name, _blocks(problem), floors, key), found.shape
        )
    subject = Subject.of(problem := _of_row(problem, row), name)
    view, posterior, quick = outcome.summaries.refined, outcome.estimates[name].posterior, None
    if view is None or posterior is None or row is not None or outcome.origins:
        posterior = found.without_bounds(name, row)
    else:  # what these summaries discard of the data is zero, so any misfit there only adds
        quick = problem.target(name, view, problem.data.observe(view))
    samples = np.asarray(posterior.positions)[np.asarray(posterior.log_weights) > -np.inf]
    position = finding.position_for_one(
        subject.target, samples if len(samples) else posterior.positions, key, quick
    )
    fit = _of_one(problem, name, position, floors[row or 0])
    if subject.inaccuracy is not None:
        fit = dataclasses.replace(fit, status=fit.status | Status.EMULATION.value)
        found.unconfirmed[f"{'' if row is None else row}/{name}"] = position
    return fit


def _confirmed(found: Findings, name: str, row: int | None, fit: BestFit) -> BestFit:
    """With the figures of a real call at the emulator's best point."""
    assert found.run is not None
    asked, position = (
        _of_row(found.run.asked, row),
        found.unconfirmed[f"{'' if row is None else row}/{name}"],
    )
    if not is_slow(*asked.models[name].functions):  # the user holds only the emulator
        return _of_one(asked, name, position, np.nan)
    counted = found.run.emulation.counted_model(asked.models[name])
    given = found.run.outcome.problem.given  # which hold no code that could be called again
    real = _of_one(
        dataclasses.replace(asked, models={name: counted}, given=given), name, position, np.nan
    )
    is_off = not abs(real.log_likelihood - fit.log_likelihood) < CLOSE_ENOUGH
    status = fit.status & ~Status.EMULATION.value | real.status | is_off * Status.EMULATION.value
    return dataclasses.replace(real, status=status)


def _of_one(problem: Problem, name: str, position: np.ndarray, floor: Any) -> BestFit:
    subject = Subject.of(problem, name)
    figures = figures_at(Stack(subject, (False,) * len(jax.tree.leaves(subject))), position[None])
    if figures["prediction"] is not None:
        figures["prediction"] = jax.tree.map(
            np.asarray, problem.layout.shaped(figures["prediction"])
        )
    figures["chi_squared"] = None if problem.noise is None else figures["chi_squared"]
    own = problem.given[name].order, len(position), problem.layout.size, floor
    return _shaped(as_best_fit(figures, *own), ())


def _of_row(problem: Problem, row: int | None) -> Problem:
    return problem if row is None else dataclasses.replace(problem, data=problem.data.row(row))


def _blocks(problem: Problem) -> Iterator[np.ndarray]:
    if problem.has_means and problem.noise is None:
        raise ValueError("The best fits of a batch need its `noise`.")
    values, view = problem.data.values, problem.full_view()
    for start in range(0, len(values), finding.BLOCK):
        yield np.asarray(view.observe_rows(values[start : start + finding.BLOCK]))


def _shaped(fit: BestFit, shape: tuple[int, ...]) -> BestFit:
    return _mapped(fit, lambda x: x.reshape(shape + x.shape[1:])[()])


def _mapped(fit: BestFit, change: Any) -> BestFit:
    def each(value: Any) -> Any:
        if isinstance(value, dict):  # whose order a trip through JAX would lose
            return {name: each(own) for name, own in value.items()}
        return None if value is None else change(np.asarray(value))

    return BestFit(**each(vars(fit)))


def unasked_fits(found: Findings, row: int | None = None) -> dict[str, BestFit]:
    """Those of one data set that are known, or quick to find with no call of a slow code."""
    fits = {}
    for name in found.status:
        is_quick = found.models is not None
        if found.run is not None:
            model = found.run.outcome.problem.models[name]
            is_quick = model.prior.dimension <= _MOST_UNASKED and not is_slow(*model.functions)
        is_known = f"{'' if row is None else row}/{name}" in found.fits
        if is_known or (is_quick and np.isfinite(np.ravel(found.log_integral[name])[row or 0])):
            fits[name] = best_fit(found, name, row, may_call=False)
    return fits


@own_arithmetic()
def picture(found: Findings, row: int | None) -> Picture:
    if (label := "" if row is None else str(row)) not in found.pictures:
        found.pictures[label] = _pictured(found, row)
    return found.pictures[label]


def _pictured(found: Findings, row: int | None) -> Picture:
    evidences = {name: np.ravel(x)[row or 0] for name, x in found.log_integral.items()}
    names = sorted(
        filter(lambda k: np.isfinite(evidences[k]), evidences), key=lambda k: -evidences[k]
    )
    if not names:
        raise ValueError("No model has an evidence for these data, so there is no fit to draw.")
    if found.models is not None and row is not None:
        return _of_object(found, names, row)
    problem = _of_row(
        found.run_for("`plots.fit`", _NOT_SAVED, for_catalogue=True).outcome.problem, row
    )
    if not problem.data.points or (problem.has_means and problem.noise is None):
        raise ValueError("`plots.fit` needs the full `data` and their `noise`, not only summaries.")
    models = _drawn(found, {name: Subject.of(problem, name) for name in names}, row)
    for name in [name for name in models if is_slow(problem.models[name].function)]:
        models[name] = *models[name][:2], None  # its band would take hundreds of calls
    return picture_of(panels_of(problem.layout), np.asarray(problem.data.values, float), models, {})


def _drawn(found: Findings, subjects: dict[str, Subject], row: int | None) -> dict[str, Any]:
    if not (names := [name for name, own in subjects.items() if own.expected is not None]):
        raise ValueError(
            "No model states a mean to draw. Use Model, poisson_model or gaussian_model, or plot "
            "your own function at `result.best_fit(name).parameters`."
        )
    return {
        k: (subjects[k], best_fit(found, k, row, False), found.without_bounds(k, row))
        for k in names
    }


def _of_object(found: Findings, names: list[str], row: int) -> Picture:
    assert found.models is not None
    pictures: list[Picture] = []
    rows = np.array([row])
    for name in names:
        groups = found.models[0][name]
        treatment = next(groups(rows))[0]
        arrays, held = (
            arrays_of(groups.contents, rows, treatment),
            groups.held(treatment, groups.contents.count),
        )
        subject = Subject.of_object(on_the_host(groups.builder(treatment), arrays, held)[0])
        if subject.expected is None and (pictures or name != names[-1]):
            continue
        data = np.where(
            True if arrays["mask"] is None else arrays["mask"], arrays["data"], np.nan
        ).ravel()
        own = picture_of({}, data, _drawn(found, {name: subject}, row), {})
        is_kept = ~np.isnan(data)
        columns = zip(groups.contents.own_covariates.items(), arrays["covariates"], strict=True)
        covariates = {
            str(k): x.ravel()[is_kept]
            for (k, column), x in columns
            if column.is_by_point and x.size == len(data)
        }
        place = finding.in_place(groups, rows, treatment, np.arange(len(data), dtype=float)[None])
        covariates[""] = np.flatnonzero(~np.isnan(place))
        pictures.append(dataclasses.replace(_cut(own, is_kept), covariates=covariates))
    curves = {name: own for each in pictures for name, own in each.curves.items()}
    return dataclasses.replace(pictures[0], panels={"": len(pictures[0].data)}, curves=curves)


def _cut(whole: Any, is_kept: np.ndarray) -> Any:
    if isinstance(whole, np.ndarray):
        return whole[..., is_kept]
    if isinstance(whole, Picture | Curves):
        return type(whole)(**_cut(vars(whole), is_kept))
    return {k: _cut(x, is_kept) for k, x in whole.items()} if isinstance(whole, dict) else whole


def prepare_to_save(found: Findings, rows: list[int | None]) -> None:
    """Make the best fits and pictures of these rows, where that is quick and can be done."""
    for row in rows if found.run is not None or found.models is not None else ():
        with contextlib.suppress(ValueError):  # a figure that fails must not cost the evidences
            if len(unasked_fits(found, row)) == sum(
                np.isfinite(np.ravel(x)[row or 0]) for x in found.log_integral.values()
            ):
                picture(found, row)
