"""A catalogue's comparison in words, as a short table, and as a line for each object."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import bdtrc

from moped_jax.base.display import JEFFREYS_STEPS, DisplayTable, some_of
from moped_jax.base.over_rows import quantiles
from moped_jax.comparison.objects import Objects
from moped_jax.comparison.report import Figures, with_invalid_shares
from moped_jax.engine.objects.many_rows import RARE
from moped_jax.priors.joint import labels
from moped_jax.status import Status

if TYPE_CHECKING:
    import pandas


def preferred(log_evidence: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The number of each object's best model, or -1, and its ln B over the next best."""
    values = np.stack(list(log_evidence.values()), -1)
    ordered = np.sort(np.concatenate([np.full_like(values[..., :1], -np.inf), values], -1))
    with np.errstate(invalid="ignore"):
        lead = ordered[..., -1] - ordered[..., -2]
    return np.where(np.isnan(lead), -1, values.argmax(-1)), lead


def object_doubts(objects: Objects, status: dict[str, Any]) -> list[str]:
    index, found = objects.index, []
    for number in np.unique(objects.faults[objects.faults > 0]):
        names = some_of(index[objects.faults == number])
        found.append(f"There is no figure for {names}, because of {objects.reasons[number]}.")
    for name, flags in status.items():
        flags = np.where(np.ravel(flags) == Status.UNUSABLE, 0, np.ravel(flags))
        if flags.any():
            message = Status(int(np.bitwise_or.reduce(flags))).message
            found.append(
                f"The evidence of {name!r} is not reliable for "
                f"{some_of(index[flags > 0])}: {message}."
            )
    return found


def misfit_remarks(objects: Objects) -> list[str]:
    """If more objects are fitted by no model than chance would explain."""
    if (poor := _unfit(objects)) is None or not poor.any():
        return []
    if bdtrc(poor.sum() - 1, len(poor), RARE) > RARE and np.nanmin(
        _best_p_value(objects)
    ) > RARE / len(poor):
        return []
    return [
        f"No model fits {some_of(objects.index[poor])}. That casts no doubt on the integrals, but "
        "Bayes factors among bad models mislead."
    ]


def object_table(objects: Objects, figures: Figures, notes: list[str]) -> DisplayTable:
    best, lead = preferred(figures.log_evidence)
    header = ["model", "preferred for", "strongly", "fits badly", "doubtful", "median error"]
    rows = []
    for number, (name, status) in enumerate(figures.status.items()):
        p_value, wins = objects.p_value(name), best == number
        counts = (
            wins,
            wins & (lead >= JEFFREYS_STEPS[-1]),
            (status > 0) & (status != Status.UNUSABLE),
        )
        won, strong, doubtful = (f"{own.sum():,}" for own in counts)
        poor = "untested" if p_value is None else f"{np.sum(p_value < RARE):,}"
        error = quantiles(
            np.where(np.isnan(figures.log_evidence[name]), np.nan, figures.error[name]), 0.5
        )
        rows.append([name, won, strong, poor, doubtful, f"{error:.3f}"])
    legend = (
        f"The counts are out of {len(best):,} objects. A preference is strong from ln B = "
        f"{JEFFREYS_STEPS[-1]}, and a fit is bad below p = {RARE}."
    )
    return with_invalid_shares(DisplayTable(header, rows, [legend, *notes]), figures.invalid_share)


def object_frame(objects: Objects, figures: Figures) -> "pandas.DataFrame":
    import pandas

    best, lead = preferred(figures.log_evidence)
    columns: list[tuple[str, Any]] = [
        ("points", objects.points),
        ("preferred", np.array([*figures.status, None], object)[best]),
        ("log_bayes_factor", lead),
        ("reliable", np.all([status == 0 for status in figures.status.values()], 0)),
        ("no_model_fits", _unfit(objects)),
        ("fault", np.array(objects.reasons, object)[objects.faults]),
    ]
    for name, model in objects.models.items():
        own = [
            ("log_evidence", figures.log_evidence[name]),
            ("log_evidence_error", figures.error[name]),
            ("status", figures.status[name]),
            ("probability", figures.probability[name]),
            ("chi_squared", model.chi_squared),
            ("p_value", objects.p_value(name)),
        ]
        numbers = [label for pair in model.shapes.items() for label in labels(*pair)]
        for label, (low, median, high) in zip(
            numbers, model.quantiles.transpose(1, 2, 0), strict=True
        ):
            own += [(f"{label}_median", median), (f"{label}_low", low), (f"{label}_high", high)]
        columns += [(f"{name}_{label}", values) for label, values in own]
    series = [pandas.Series(x, name=label) for label, x in columns if x is not None]
    return pandas.concat(series, axis=1).set_axis(objects.index)


def _best_p_value(objects: Objects) -> Any:
    tested: Any = [objects.p_value(name) for name in objects.models]
    return None if any(own is None for own in tested) else np.max(tested, 0)


def _unfit(objects: Objects) -> np.ndarray | None:
    return None if (best := _best_p_value(objects)) is None else best < RARE
