"""``combinations``: several models against several combinations of data sets."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from moped_jax.analysis.experiment import Experiment
from moped_jax.analysis.parts import restricted
from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.base.display import DisplayTable, ShownAsTable, with_error
from moped_jax.base.inputs import named, warn
from moped_jax.comparison.findings import Findings
from moped_jax.comparison.result import Comparison, unasked_fits
from moped_jax.comparison.run import Run
from moped_jax.comparison.settings import as_settings
from moped_jax.core.problem import as_problem
from moped_jax.emulation.codes.ledger import sharing_calls
from moped_jax.integrators.base import Integrator
from moped_jax.models.named import Models, as_named
from moped_jax.noise import Noise

if TYPE_CHECKING:
    import pandas

_MOST_UNLISTED = 4
"""The data sets of which every combination is made by default."""


class Combinations(ShownAsTable, Mapping[str, Comparison]):
    """A ``Comparison`` for each combination, under a name such as ``"bao + sn"``."""

    def __init__(self, comparisons: dict[str, Comparison], reference: str):
        self._comparisons, self._reference = comparisons, reference

    def __getitem__(self, names: str | Sequence[str]) -> Comparison:
        wanted = set(names.split(" + ") if isinstance(names, str) else names)
        for label, comparison in self._comparisons.items():
            if label == names or set(label.split(" + ")) == wanted:
                return comparison
        raise KeyError(f"No combination {names!r}; there are {list(self)}.")

    def __iter__(self) -> Iterator[str]:
        return iter(self._comparisons)

    def __len__(self) -> int:
        return len(self._comparisons)

    @property
    def doubts(self) -> list[str]:
        """Those of all the comparisons."""
        return [f"On {label}: {doubt}" for label, own in self.items() for doubt in own.doubts]

    def to_pandas(self) -> "pandas.DataFrame":
        """A line for each combination and model, with ln B and the gain in the best fit."""
        import pandas

        frames = {}
        for label, own in self.items():
            frames[label] = own.to_pandas().assign(
                log_bayes_factor=[own.log_bayes_factor(k, self._reference) for k in own.names],
                log_bayes_factor_error=[
                    own.log_bayes_factor_error(k, self._reference) for k in own.names
                ],
                delta_chi_squared=list(self._changes(own).values()),
            )
        return pandas.concat(frames, names=["data"])

    def to_latex(self, *, labels: Mapping[str, str] | None = None, digits: int = 2) -> str:
        """The printed table. ``labels`` has LaTeX for any model, data set or heading."""
        labels = dict(labels or {})
        for label in self:
            if label not in labels and set(parts := label.split(" + ")) & labels.keys():
                labels[label] = " + ".join(labels.get(part, part) for part in parts)
        warning = "Not reliable: see the doubts of these comparisons."
        return self._table(digits).latex([warning] if self.doubts else [], labels)

    def _changes(self, own: Comparison) -> dict[str, float]:
        """-2 ln L at each best fit, less that of the reference."""
        fits = unasked_fits(own)
        values = {k: fits[k].log_likelihood if k in fits else np.nan for k in own.names}
        return {k: 2 * (values[self._reference] - value) for k, value in values.items()}

    def _table(self, digits: int = 2) -> DisplayTable:
        rows, reference = [], self._reference
        for label, own in self.items():
            for name, change in self._changes(own).items():
                if name != reference:
                    factor = (
                        own.log_bayes_factor(name, reference),
                        own.log_bayes_factor_error(name, reference),
                    )
                    rows.append([label, name, with_error(*factor, digits), f"{change:z.{digits}f}"])
        header = ["data", "model", f"ln B vs {reference}", "change in least chi-squared"]
        return DisplayTable(header, rows, [f"WARNING: {doubt}" for doubt in self.doubts], names=2)


def combinations(
    models: Models,
    data: Mapping[str, Any],
    noise: Mapping[str, Noise] | None = None,
    *,
    key: Array,
    sets: Sequence[str | Sequence[str]] | None = None,
    reference: str | None = None,
    method: Integrator | str = "auto",
    tolerance: float | None = None,
    progress: bool = True,
) -> Combinations:
    """Compare the models on each combination of independent data sets.

    The calls of a slow code are shared by all of them. A parameter that a combination does not
    depend on is left out of its integral.

    Args:
        models: Each describes all the data sets, as for ``tension``.
        sets: The combinations, such as ``["bao", ["bao", "sn"]]``. The default is all of them, for
            up to four data sets.
        reference: The model that the table sets the others against. The default is the first.

    The other arguments are those of ``compare``.

    Examples:
        >>> x, key = np.linspace(0, 1, 20), jax.random.key(0)
        >>> noise = dict.fromkeys("AB", mj.DiagonalNoise(sigma=np.full(20, 0.3)))
        >>> slope = mj.Model(lambda p: {"A": p["b"] * x, "B": p["b"] * x}, {"b": dist.Normal(0, 3)})
        >>> models = {"nothing": mj.Model(slope.mean, {"b": 0.0}), "slope": slope}
        >>> found = mj.combinations(models, {"A": 0.5 * x, "B": 0.3 * x}, noise, key=key)
        >>> print(f"{found['A + B'].log_bayes_factor('slope', 'nothing'):.1f}")
        8.5
    """
    models, settings = as_named(models), as_settings(key, method, tolerance, progress)
    if len(models) < 2 or not isinstance(data, Mapping) or isinstance(noise, Noise):
        raise ValueError(
            "`combinations` needs two or more models, and dicts of `data` and `noise`."
        )
    named(models, reference := reference or next(iter(models)))
    chosen = _as_sets(sets, list(data))
    wholes = {name: Experiment(model, data, noise) for name, model in models.items()}
    if any(own.problem.is_batch for own in wholes.values()):
        raise ValueError("`combinations` takes one of each data set, and no batch.")
    found = {}
    with sharing_calls(), own_arithmetic():
        # The largest goes first, as its calls lie where the others' posteriors overlap.
        for names in sorted(chosen, key=len, reverse=True):
            parts = {name: restricted(own, names) for name, own in wholes.items()}
            one = next(iter(parts.values()))
            with settings.clock:
                problem = as_problem(
                    {k: x.model for k, x in parts.items()}, one.data, one.noise, "auto"
                )
                found[names] = Comparison(Findings.of(Run.of(problem, settings)))
    result = Combinations({" + ".join(names): found[names] for names in chosen}, reference)
    warn(result.doubts)
    return result


def _as_sets(sets: Any, names: list[str]) -> list[tuple[str, ...]]:
    if sets is None:
        if len(names) > _MOST_UNLISTED:
            raise ValueError(
                f"{len(names)} data sets have too many combinations. List them in `sets`."
            )
        return [own for k in range(len(names)) for own in itertools.combinations(names, k + 1)]
    chosen = [(own,) if isinstance(own, str) else tuple(own) for own in sets]
    for own in chosen or [()]:
        if not own or len(set(own) & set(names)) < len(own):
            raise ValueError(
                f"Each of `sets` must name some of {names}, once each; got {list(own)}."
            )
    return list(dict.fromkeys(chosen))
