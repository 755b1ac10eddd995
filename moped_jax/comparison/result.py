"""What ``compare`` returns, and ``load``, which reads it back."""

import copy
import os
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import softmax

from moped_jax.base.archive import check_version, read_any, write_archive
from moped_jax.base.display import DisplayTable, ShownAsTable
from moped_jax.base.inputs import as_count, named, warn
from moped_jax.comparison import storage
from moped_jax.comparison.averaging import averaged
from moped_jax.comparison.catalogues.run import as_objects
from moped_jax.comparison.checking.compression_check import CompressionCheck
from moped_jax.comparison.checking.fit import GoodnessOfFit
from moped_jax.comparison.doubts import (
    fit_doubts,
    fit_remarks,
    invalid_share_remarks,
    status_doubts,
)
from moped_jax.comparison.findings import Findings
from moped_jax.comparison.fit_records import BestFit, Picture
from moped_jax.comparison.fits import requests
from moped_jax.comparison.information import Information
from moped_jax.comparison.object_report import (
    misfit_remarks,
    object_doubts,
    object_frame,
    object_table,
)
from moped_jax.comparison.other_priors.rerun import under_priors
from moped_jax.comparison.population import population_of
from moped_jax.comparison.report import Figures, fit_notes, with_fits
from moped_jax.compression import storage as compressions
from moped_jax.compression.base import BaseCompression
from moped_jax.compression.linear import Compression
from moped_jax.emulation.report import emulation_notes
from moped_jax.engine.target import Evidence
from moped_jax.posterior import Posterior

if TYPE_CHECKING:
    import pandas


ForEachRow = Float[np.ndarray, "*batch"]
ByModel = dict[str, ForEachRow]


class Comparison(ShownAsTable):
    """What ``compare`` returns. Each figure is a scalar, or has the shape of the batch.

    Bayes factors are ready at once. ``log_evidence``, ``log_evidence_compressed``, ``check``,
    ``fit`` and ``information`` may need more work, which is done when they are first read.
    A pickle of it holds what ``save`` writes. A copy keeps the models too.
    """

    def __init__(self, findings: Findings):
        self._findings = findings
        self.emulation = findings.emulation
        """For each model whose slow code was emulated: the calls, the check and the search."""
        self.calls = findings.calls
        """How often slow codes were called in all. None if no model has one that was emulated."""
        self.prior_changes = findings.prior_changes
        """For each model that ``with_priors`` changed, a sentence that says what was done."""
        self.versions = findings.versions
        """Those of Python and of the libraries that computed the figures."""

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the models."""
        return tuple(self._findings.status)

    @property
    def priors(self) -> dict[str, dict[str, str]] | None:
        """As text, by model and parameter. None if loaded from a file that did not record them."""
        return copy.deepcopy(self._findings.priors)

    @property
    def has_full_scale(self) -> bool:
        """False where the covariance of the full data is unknown, so that they have no evidence."""
        return self._findings.has_full_scale

    @property
    def log_evidence(self) -> ByModel:
        """ln Z on the scale of the full data, to set beside that of any other code."""
        if not self.has_full_scale:
            raise ValueError(
                "The covariance of the full data is unknown here, so they have no evidence. Use "
                "`log_bayes_factor` or `log_evidence_compressed`, or pass `noise` with a "
                "compression that was not estimated from simulations."
            )
        return self._findings.log_evidence

    @property
    def log_evidence_error(self) -> ByModel:
        """The standard error of ln Z, with what a checked compression and an emulator add."""
        return copy.deepcopy(self._findings.error)

    @property
    def log_evidence_compressed(self) -> ByModel:
        """The paper's ln Z(Y): the density of the coefficients as first made, before refinement.

        For scores it is ln Z of the quadratic form, less the first model's ln L at its fiducial.
        """
        values, status = self._findings.log_evidence_compressed
        warn(status_doubts(status))
        return copy.deepcopy(values)

    def log_bayes_factor(self, a: str, b: str) -> ForEachRow:
        """ln Z_a - ln Z_b: positive where the data favour ``a``."""
        integrals = self._findings.log_integral
        return named(integrals, a) - named(integrals, b)

    def log_bayes_factor_error(self, a: str, b: str) -> ForEachRow:
        """The standard error of ``log_bayes_factor(a, b)``."""
        errors = self.log_evidence_error
        return np.hypot(named(errors, a), named(errors, b)) * (a != b)

    def probabilities(self, prior_odds: Mapping[str, float] | None = None) -> ByModel:
        """Posterior probabilities of the models, from equal prior odds or from those given."""
        odds = dict.fromkeys(self.names, 1.0) if prior_odds is None else prior_odds
        if not isinstance(odds, Mapping) or set(odds) != set(self.names):
            raise ValueError(f"`prior_odds` must be a dict with a number for each of {self.names}.")
        weights = np.array([odds[name] for name in self.names], float)
        if not (np.all(weights >= 0) and 0 < weights.sum() < np.inf):
            raise ValueError(f"`prior_odds` must be finite, not negative and not all zero: {odds}.")
        with np.errstate(divide="ignore", invalid="ignore"):
            logits = np.stack(list(self._findings.log_integral.values()), -1) + np.log(weights)
            return dict(zip(self.names, np.moveaxis(softmax(logits, -1), -1, 0), strict=True))

    @property
    def status(self) -> dict[str, Int[np.ndarray, "*batch"]]:
        """``Status`` flags, zero where all is well."""
        return dict(self._findings.status)

    @property
    def reliable(self) -> bool | Bool[np.ndarray, " rows"]:
        """Whether there are no ``doubts``, for each row of a batch.

        They cover the compression only if ``checked``.
        """
        reliable = np.all([status == 0 for status in self.status.values()], 0) & self._sound
        return reliable if reliable.ndim else bool(reliable)

    @property
    def _sound(self) -> Any:
        """False where there is a doubt that all the models share."""
        unfit = self._findings.verdict.unfit
        unfit = np.reshape(unfit, self._findings.shape) if np.ndim(unfit) else unfit
        return np.logical_not(unfit) & (not self._findings.data_doubts)

    @property
    def doubts(self) -> list[str]:
        """Why it is not ``reliable``: a status, a bad fit, or a saved compression in doubt."""
        if (objects := self._findings.objects) is not None:
            return object_doubts(objects, self.status)
        shared = fit_doubts(self._findings.verdict) + self._findings.data_doubts
        return status_doubts(self.status) + shared

    @property
    def remarks(self) -> list[str]:
        """What deserves a look, though the figures are right for the problem as it was given."""
        found = self._findings
        misfits = misfit_remarks(found.objects) if found.objects else fit_remarks(found.verdict)
        return invalid_share_remarks(self.invalid_share) + misfits

    @property
    def checked(self) -> bool:
        """Whether the figures stand for the full data: uncompressed, or compressed and checked."""
        return self._findings.checked

    @property
    def method(self) -> dict[str, Any]:
        """The name of the integrator that gave each figure."""
        return dict(self._findings.method)

    @property
    def invalid_share(self) -> dict[str, float]:
        """The share of each prior where the likelihood is zero, or NaN, which counts as zero."""
        return dict(self._findings.invalid_share)

    @property
    def compression(self) -> BaseCompression | None:
        """The compression that gave the figures, or None for the full data."""
        return self._findings.compression

    @property
    def check(self) -> CompressionCheck | None:
        """What the paper's method alone would have got wrong. None unless compression was auto."""
        check, self._findings.shows_check = self._findings.check, True
        return check

    @property
    def fit(self) -> GoodnessOfFit | None:
        """Whether any model fits. None unless the noise is Gaussian and the data are at hand."""
        return self._findings.fit

    @property
    def information(self) -> Information:
        """Each evidence as fit less Occam penalty, and the effective number of parameters."""
        return self._findings.information

    def posterior(self, name: str, index: Any = None) -> Posterior:
        """A model's weighted samples. For a batch, give the ``index`` of a row.

        For a catalogue, give an object's label. Its place will do too, unless the labels are
        themselves whole numbers.
        """
        named(self._findings.status, name)
        return self._findings.posterior(name, self._row(index))

    def averaged(
        self, index: Any = None, *, prior_odds: Mapping[str, float] | None = None
    ) -> Posterior:
        """The posterior of the parameters that all the models share, over all the models.

        Each model counts by its probability. A parameter is shared if it is free or derived in
        each, so give one that a model fixes as a ``derived`` value there.
        """
        row, shares = self._row(index), self.probabilities(prior_odds)
        posteriors = {name: self._findings.posterior(name, row) for name in self.names}
        return averaged(posteriors, {k: np.ravel(x)[row or 0] for k, x in shares.items()})

    def best_fit(self, name: str, index: Any = None) -> BestFit:
        """The maximum of a model's likelihood on the full data, within the support of its prior.

        A batch or a catalogue gives that of every row, unless ``index`` picks one. A slow code is
        called once, to confirm the best fit of one data set. Each row climbs from the best of
        16,384 or more points of the prior, so a narrower peak can be missed.
        """
        named(self._findings.status, name)
        fit = requests.best_fit(self._findings, name, None if index is None else self._row(index))
        warn(fit.doubts)
        return fit

    def _row(self, index: Any) -> int | None:
        if bool(self._findings.shape) != (index is not None):
            raise ValueError("`index` picks a row of a batch: give it for a batch, and only then.")
        return None if index is None else self._findings.row_number(index)

    def population(self, name: str) -> Callable[[Mapping[str, Any]], Evidence]:
        """A pure JAX function from new priors for some parameters to each object's ``Evidence``.

        It reweights stored samples, so NUTS or an optimiser can fit the priors' arguments. Its
        ``error`` and ``status`` say where an object's samples no longer serve. Unless the data were
        a catalogue, the model is first integrated again, for those samples.

        Examples:
            >>> data = np.random.default_rng(0).normal(size=(30, 1))
            >>> level = mj.Model(lambda p: p["a"] * np.ones(1), {"a": dist.Normal(0, 3)})
            >>> catalogue = mj.Catalogue(data, mj.DiagonalNoise(sigma=[0.5]))
            >>> population = mj.compare(level, catalogue, key=jax.random.key(0)).population("model")
            >>> print(f"{population({'a': dist.Normal(0, 1)}).log_evidence.sum():.0f}")
            -39
        """
        named((found := self._findings).status, name)
        if found.objects is None:
            run = found.run_for("`population`", "Pass the data to `compare` as a Catalogue.")
            found = as_objects(run, name)
        assert found.objects is not None
        figures = found.log_evidence, found.error, found.status
        own: Any = (np.reshape(x[name], self._findings.shape) for x in figures)
        return population_of(found.objects, name, tuple(own))

    def with_priors(self, priors: Mapping[str, Mapping[str, Any]]) -> "Comparison":
        """The comparison under other priors, given as ``{model: {parameter: prior}}``.

        A prior is anything that a model takes: a distribution, a fixed value, or a function of the
        parameters before it. A model's samples are reweighted where that is safe, and otherwise it
        is integrated again. ``prior_changes`` and the printed table say which. A slow code is
        called a few times to confirm a reweighting, and is otherwise emulated again.

        Reweighting needs one data set, the same free parameters, an evidence that was not in doubt,
        and 400 effective samples under the new prior. A conditional prior, a constraint or a
        derived value is called again, and is refused if it no longer gives what it gave.
        """
        run = self._findings.run_for("`with_priors`", "Call `compare` again with the new priors.")
        with run.outcome.settings.clock:
            findings = Findings.of(under_priors(run, priors))
        result = Comparison(findings)
        warn(result.doubts + fit_remarks(findings.verdict))
        return result

    def save(self, path: str | os.PathLike, *, rows: Iterable[Any] | None = None) -> None:
        """Write one file, atomically, for ``load``. It holds all but the models and the noise.

        Figures that have not been read yet, such as the ``check``, are computed now, unless they
        would call a slow code that was not emulated, or integrate over 30 parameters again. A
        ``ScoreCompression`` is left out. A pickle holds what the file does.

        Args:
            rows: For a batch, the indices of the rows whose posteriors to keep. The default is all
                of them if there are no more than 16, and otherwise none. A catalogue keeps all
                if they take no more than a quarter of a gigabyte.
        """
        write_archive(path, storage.KIND, storage.VERSION, *storage.packed(self._findings, rows))

    def to_latex(
        self,
        *,
        labels: Mapping[str, str] | None = None,
        columns: Iterable[str] | None = None,
        digits: int = 3,
    ) -> str:
        """The printed table as a LaTeX ``tabular``, which needs no package. Names stay text.

        Args:
            labels: LaTeX to write in place of any model's name or any heading.
            columns: The headings to keep after the names, such as ``["ln B", "parameters"]``.
            digits: The decimal places of ln Z and ln B.
        """
        warning = "Not reliable: see the doubts of this comparison."
        table = self._table(as_count(digits, "digits", 0)).with_columns(columns)
        return table.latex([warning] if self.doubts else [], labels)

    def to_pandas(self) -> "pandas.DataFrame":
        """A line for each model; for a batch, each realisation and model; or for each object."""
        if (objects := self._findings.objects) is not None:
            return object_frame(objects, self._figures(self._findings.log_evidence))
        return self._figures(self._findings.log_evidence).frame(
            np.ravel(self._sound) if np.ndim(self._sound) else self._sound
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (storage.VERSION, *storage.packed(self._findings))

    def __copy__(self) -> "Comparison":
        return Comparison(copy.copy(self._findings))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Comparison":
        # Traced programs cannot be copied, and never change.
        shared = self._findings.run, self._findings.models, vars(self._findings).get("compression")
        return Comparison(copy.deepcopy(self._findings, memo | {id(x): x for x in shared}))

    def _figures(self, log_evidence: ByModel) -> Figures:
        figures = (
            log_evidence,
            self.log_evidence_error,
            self.probabilities(),
            self.method,
            self.status,
            self.invalid_share,
        )
        rows = [{k: np.ravel(x) if np.ndim(x) else x for k, x in own.items()} for own in figures]
        return Figures(self.has_full_scale, *rows)

    def _table(self, digits: int = 3) -> DisplayTable:
        found = self._findings
        notes = [*self.prior_changes, found.compression_note]
        if found.shows_check and found.check:
            unused = "" if self.compression else ", of summaries that were not used"
            notes.append(f"Check{unused}: {found.check}")
        notes += emulation_notes(self.emulation)
        if not self.has_full_scale:
            notes.append(
                "The covariance of the full data is unknown, so there is no full-data scale."
            )
        notes += (
            fit_notes(found.verdict.sample, found.stride)
            + self.remarks
            + [f"WARNING: {d}" for d in self.doubts]
        )
        if found.objects is not None:
            return object_table(found.objects, self._figures(found.log_evidence), notes)
        if not found.shape:
            table = self._figures(found.log_evidence).table(notes, digits=digits)
            return with_fits(table, found.dimensions, unasked_fits(self), digits)
        if found.sampled_constant is None:
            return self._figures(found.log_evidence).table(notes, digits=digits)
        # The scale of the full data costs n^2 for each row, and no Bayes factor needs it.
        sample = {
            name: np.ravel(x)[:: found.stride] + found.sampled_constant
            for name, x in found.log_integral.items()
        }
        return self._figures(found.log_integral).table(notes, sample, digits)


def load(path: str | os.PathLike) -> Any:
    """Read what ``Comparison.save`` or ``Compression.save`` wrote. No models are needed.

    Examples:
        >>> x, key = np.linspace(0, 1, 20), jax.random.key(0)
        >>> noise = mj.DiagonalNoise(sigma=np.full(20, 0.3))
        >>> slope = mj.Model(lambda p: p["b"] * x, {"b": dist.Normal(0, 3)})
        >>> mj.compare(slope, 0.5 * x, noise, key=key).save("result.npz")
        >>> print(f"{mj.load('result.npz').log_evidence['model']:.2f}")
        2.42
    """
    newest = {"compression": compressions.VERSION, storage.KIND: storage.VERSION}
    kind, header, arrays = read_any(path, newest)
    if kind == storage.KIND:
        return Comparison(storage.unpacked(header, arrays, path))
    return Compression(**compressions.unpacked(header, arrays, path))


def _unpickled(version: int, header: dict[str, Any], arrays: dict[str, Any]) -> Comparison:
    check_version("This pickle", version, storage.VERSION)
    return Comparison(storage.unpacked(header, arrays, "This pickle"))


def picture_of(result: Comparison, index: Any) -> Picture:
    return requests.picture(result._findings, result._row(index))


def unasked_fits(result: Comparison) -> dict[str, BestFit]:
    return {} if result._findings.shape else requests.unasked_fits(result._findings)
