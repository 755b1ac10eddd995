"""Run a catalogue chunk by chunk, and gather its findings."""

import os
from typing import Any

import jax
import numpy as np
from scipy.special import chdtrc

from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.base.over_rows import mean_and_spread
from moped_jax.base.shared_work import (
    ChunkFolder,
    Results,
    concatenated,
    in_all_processes,
    new_chunks,
)
from moped_jax.comparison.catalogues import checkpoint
from moped_jax.comparison.catalogues.chunk import ChunkRunner, shapes_of
from moped_jax.comparison.checking.fit import GoodnessOfFit, Verdict
from moped_jax.comparison.findings import Findings, versions
from moped_jax.comparison.information import Information
from moped_jax.comparison.objects import SAMPLED, ForModel, Objects
from moped_jax.comparison.run import Run
from moped_jax.comparison.settings import Settings
from moped_jax.core.catalogues.catalogue import Catalogue
from moped_jax.core.catalogues.groups import grouped
from moped_jax.engine.objects.many_rows import RARE
from moped_jax.engine.objects.stack import TILE
from moped_jax.models.layout import Layout
from moped_jax.models.named import Models, as_named
from moped_jax.status import Status

_MOST_HELD = 2**28
"""The bytes of samples that stay in memory. More go to a temporary folder."""


def catalogue_findings(
    models: Models,
    catalogue: Catalogue,
    settings: Settings,
    may_compress: bool = True,
    path: str | os.PathLike | None = None,
    chunk_size: int | None = None,
) -> Findings:
    runner = ChunkRunner(grouped(catalogue, as_named(models), may_compress), settings, chunk_size)
    kept = _Kept(runner, path)
    for start, chunk in new_chunks(
        runner, range(kept.count, runner.contents.count, runner.size), settings.clock, "objects"
    ):
        kept.add(start, chunk)
    return _findings(runner, concatenated(kept.figures), kept)


def as_objects(run: Run, name: str) -> Findings:
    """One model of a data set or a batch, integrated again with its rows as a catalogue's."""
    problem, settings = run.asked, run.outcome.settings
    model, rows = problem.given[name], problem.data.values.reshape(-1, problem.data.points)
    if problem.has_means:
        model = model.with_function(problem.models[name].written, Layout.vector(rows.shape[1]))
    with settings.clock, own_arithmetic():
        return catalogue_findings({name: model}, Catalogue(rows, problem.noise), settings)


class _Kept:
    """The figures stay in memory. The samples do too, unless they are in a folder."""

    def __init__(self, runner: ChunkRunner, path: str | os.PathLike | None):
        self._runner, self._is_asked = runner, path is not None
        self.folder: ChunkFolder | None = None
        self.figures: list[Results] = []
        self.samples: list[Results] = []
        # The first process alone keeps the checkpoint, so no file system need be shared.
        self._writes = jax.process_index() == 0

        def read() -> list[Results]:
            if path is None or not self._writes:
                return []
            self.folder = checkpoint.opened(path, runner)
            parts = []
            for _, chunk in self.folder:
                checkpoint.confirm(self.folder, chunk, runner)
                parts.append(_figures_of(chunk))
                self.samples.append({"rows": chunk["rows"]})
            return parts

        self.figures = in_all_processes(read)
        self.count = sum(len(part["rows"]) for part in self.figures)

    def add(self, start: int, chunk: Results) -> None:
        self.figures.append(_figures_of(chunk))
        samples = {k: x for k, x in chunk.items() if k == "rows" or k not in self.figures[-1]}
        size = (
            sum(x.nbytes for x in samples.values())
            / len(chunk["rows"])
            * self._runner.contents.count
        )
        if self.folder is None and size > _MOST_HELD:
            self.folder = checkpoint.scratch_folder()
        statuses = [x for label, x in chunk.items() if label.startswith("status/")]
        is_final = not np.any(np.array(statuses) & Status.OUT_OF_TIME)
        if self.folder is not None and is_final:
            is_checked = self._is_asked and self._writes
            digest = (
                {"digest": checkpoint.digests(self._runner, chunk["rows"])} if is_checked else {}
            )
            self.folder.write(start, chunk | digest)
            samples = {"rows": chunk["rows"]}
        elif all(np.isnan(x).all() for label, x in samples.items() if label != "rows"):
            samples = {
                k: x if k == "rows" else np.broadcast_to(x[:1].copy(), x.shape)
                for k, x in samples.items()
            }
        self.samples.append(samples)


def _figures_of(chunk: Results) -> Results:
    return {k: x for k, x in chunk.items() if k.split("/")[0] not in (*SAMPLED, "digest")}


def _findings(runner: ChunkRunner, columns: Results, kept: _Kept) -> Findings:
    contents, groups = runner.contents, runner.groups

    def by_model(label: str) -> dict[str, Any]:
        return {k: columns[f"{label}/{i}"].reshape(contents.shape) for i, k in enumerate(groups)}

    def for_model(number: int, own: Any) -> ForModel:
        prior, is_tested = own.target.prior, own.target.likelihood.of_data.is_gaussian
        arrays: Any = [
            columns[f"{label}/{number}"] for label in ("chi_squared", "quantiles", "ends")
        ]
        arrays[0] = arrays[0] if is_tested else None
        return ForModel(shapes_of(prior), len(prior.names), prior.constraint is not None, *arrays)

    index = contents.labels
    objects = Objects(
        [index.get_level_values(level).to_numpy() for level in range(index.nlevels)],
        list(index.names),
        contents.points,
        columns["faults"],
        runner.reasons,
        {k: for_model(i, own) for i, (k, own) in enumerate(runner.templates.items())},
        kept.samples,
        kept.folder,
    )
    log_evidence, error = by_model("log_evidence"), by_model("error")
    findings = Findings(
        shape=contents.shape,
        log_integral=log_evidence,
        error=error,
        status=by_model("status"),
        method={k: _as_names(own) for k, own in by_model("method").items()},
        invalid_share={k: mean_and_spread(x)[0] for k, x in by_model("invalid_share").items()},
        verdict=Verdict(),
        data_doubts=[],
        has_full_scale=True,
        checked=True,
        compression_note=" ".join(
            [_compression_note(runner), *(n for g in groups.values() for n in g.note)]
        ),
        stride=1,
        emulation={},
        calls=None,
        versions=versions(),
        prior_changes=[],
        priors={name: own.described[0] for name, own in groups.items()},
        bounds={name: own.described[1] for name, own in groups.items()},
        lacking={"log_evidence_compressed": "Each object has summaries of its own, if any."},
        dimensions={name: own.target.dimension for name, own in runner.templates.items()},
        objects=objects,
        models=(groups, runner.settings.key_for("best fit")),
    )
    findings.constant, findings.sampled_constant = 0.0, None
    findings.check = findings.compression = None
    findings.fit = _fit(objects, contents.shape)
    findings.information = _information(
        log_evidence, error, by_model("mean_fit"), by_model("fit_variance")
    )
    return findings


def _as_names(methods: np.ndarray) -> np.ndarray:
    """Which share their strings."""
    names, places = np.unique(methods, return_inverse=True)
    return names.astype(str).astype(object)[places].reshape(methods.shape)


def _compression_note(runner: ChunkRunner) -> str:
    sizes = {k: own.target.observed.size for k, own in runner.templates.items() if own.whole}
    if not sizes:
        return "Compression: none. The full likelihood was used."
    listed = ", ".join(f"{size} for {name!r}" for name, size in sizes.items())
    return (
        f"Compression: each object has its own summaries ({listed}), checked against its full data."
    )


def _fit(objects: Objects, shape: tuple[int, ...]) -> GoodnessOfFit | None:
    tested: Any = [own.chi_squared for own in objects.models.values()]
    if any(own is None for own in tested):
        return None
    points: Any = objects.points.reshape(shape)
    best = np.min(tested, 0).reshape(shape)
    p_value = chdtrc(points, best)
    return GoodnessOfFit(best, points, p_value, p_value < RARE)


@np.errstate(invalid="ignore")
def _information(log_evidence: Any, error: Any, mean: Any, variance: Any) -> Information:
    scatter = {name: np.sqrt(own / TILE) for name, own in variance.items()}
    return Information(
        mean,
        scatter,
        {name: mean[name] - log_evidence[name] for name in mean},
        {name: np.hypot(scatter[name], error[name]) for name in mean},
        {name: 2 * own for name, own in variance.items()},
        {name: 2 * np.sqrt((2 * own**2 + 6 * own) / TILE) for name, own in variance.items()},
    )
