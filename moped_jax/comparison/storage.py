"""Findings as a header and arrays, for a file or a pickle. See ``docs/file-formats.md``."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from moped_jax.comparison.checking.compression_check import CompressionCheck
from moped_jax.comparison.checking.fit import GoodnessOfFit, Verdict
from moped_jax.comparison.findings import Findings
from moped_jax.comparison.fit_records import BestFit, Curves, Picture
from moped_jax.comparison.fits.requests import prepare_to_save
from moped_jax.comparison.information import Information
from moped_jax.comparison.objects import ForModel, Objects
from moped_jax.comparison.outcome import Outcome
from moped_jax.compression import storage as compressions
from moped_jax.compression.linear import Compression
from moped_jax.emulation.pipeline import is_slow
from moped_jax.emulation.report import EmulationReport
from moped_jax.engine.estimate import BRIDGED
from moped_jax.posterior import Posterior

KIND, VERSION = "result", 2
_CHEAP = ("constant", "sampled_constant", "fit")
_COSTLY = ("log_evidence_compressed", "check", "information")
"""These evaluate the models again, many thousand times."""
_RECORDS = {
    kind.__name__: kind
    for kind in (CompressionCheck, EmulationReport, GoodnessOfFit, Information, Posterior, Verdict)
} | {kind.__name__: kind for kind in (BestFit, Curves, ForModel, Objects, Picture)}
"""The only classes that a file can name."""


def packed(findings: Findings, rows: Iterable[Any] | None = None) -> tuple[dict, dict]:
    """With all that a run would compute only when asked, and the posteriors of these rows."""
    plain = {f.name: getattr(findings, f.name) for f in dataclasses.fields(findings)}
    del plain["run"], plain["models"]
    outcome = findings.run.outcome if findings.run else None
    slow = bool(outcome and any(is_slow(*m.functions) for m in outcome.problem.models.values()))
    chosen: Any = _chosen(findings, rows, slow)
    prepare_to_save(findings, chosen)
    if findings.objects is None:
        plain["posteriors"] = _posteriors(findings, outcome, chosen)
    else:
        plain["objects"] = findings.objects.keeping(None if rows is None else chosen)
    lacking = plain["lacking"] = dict(findings.lacking)
    is_large = any(np.any(own == BRIDGED) for own in findings.method.values())
    figures = {name: getattr(findings, name) for name in _CHEAP}
    for name in [name for name in _COSTLY if name not in lacking]:
        if slow and name not in vars(findings):
            lacking[name] = "It takes many calls of a slow code, so is saved only if it was read."
            continue
        if is_large and name != "information" and name not in vars(findings):
            lacking[name] = "With so many parameters it is slow, so is saved only if it was read."
            continue
        try:
            figures[name] = getattr(findings, name)
        except Exception as error:  # a diagnostic that fails must not cost the evidences
            lacking[name] = f"When it was saved, computing it raised {error!r}"
    if "compression" in lacking or not isinstance(findings.compression, Compression | None):
        lacking["compression"] = "Scores are derivatives of the models, so they are not saved."
    else:
        figures["compression"] = findings.compression
    arrays: dict[str, np.ndarray] = {}
    groups = {"findings": plain, "figures": figures}
    return {
        group: {name: _encoded(value, name, arrays) for name, value in values.items()}
        for group, values in groups.items()
    }, arrays


def unpacked(header: dict[str, Any], arrays: dict[str, np.ndarray], source: Any) -> Findings:
    try:
        plain, figures = (
            {name: _decoded(value, arrays) for name, value in header[group].items()}
            for group in ("findings", "figures")
        )
        findings = Findings(**plain, run=None)
        for name in {*_CHEAP, *_COSTLY, "compression"} - set(findings.lacking):
            setattr(findings, name, figures[name])
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{source} is a damaged moped-jax {KIND} ({error!r}).") from None
    return findings


def _chosen(findings: Findings, rows: Iterable[Any] | None, slow: bool) -> list[int | None]:
    if not findings.shape:
        if rows is not None:
            raise ValueError("`rows` picks rows of a batch, but this is one data set.")
        return [None]
    if rows is not None:
        if not isinstance(rows, Iterable):
            raise TypeError(f"`rows` must be a list of indices, such as [0, 7]; got {rows!r}.")
        return list(dict.fromkeys(map(findings.row_number, rows)))
    if findings.run is None:
        return list(map(int, findings.posteriors))
    count = math.prod(findings.shape)
    return list(range(count)) if count <= 16 and not slow else []  # each takes an integration


def _posteriors(findings: Findings, outcome: Outcome | None, rows: list[int | None]) -> dict:
    def of_row(row: int | None) -> dict[str, Posterior]:
        if outcome is None:
            return {name: findings.without_bounds(name, row) for name in findings.status}
        own = outcome if row is None else outcome.row(row)  # once, for all the models
        return {name: own.posterior(name) for name in findings.status}

    return {"" if row is None else str(row): of_row(row) for row in rows}


def _encoded(value: Any, path: str, arrays: dict[str, np.ndarray]) -> Any:
    """As JSON, in which each array is replaced by its name among ``arrays``."""

    def each(values: Iterable[Any]) -> list[Any]:
        return [_encoded(own, f"{path}/{i}", arrays) for i, own in enumerate(values)]

    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, list | tuple):
        return each(value) if isinstance(value, list) else {"tuple": each(value)}
    if isinstance(value, dict):
        return {"dict": dict(zip(value, each(value.values()), strict=True))}
    if isinstance(value, Compression):
        version, header, own = compressions.packed(value, value.metadata)
        return {"compression": each([header | {"version": version}, own])}
    if (kind := type(value).__name__) in _RECORDS:
        fields = ((f.name, getattr(value, f.name)) for f in dataclasses.fields(value))
        return {kind: {name: _encoded(own, f"{path}/{name}", arrays) for name, own in fields}}
    array = np.asarray(value)
    arrays[path] = array.astype(str) if array.dtype.hasobject else array
    return {"array": [path, list(array.shape)]}


def _decoded(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return [_decoded(own, arrays) for own in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "array":
        path, shape = content
        if list((array := arrays[path]).shape) != shape:
            raise ValueError(f"{path} has shape {array.shape}, not {tuple(shape)}")
        return array.astype(object) if path.startswith("method/") else array[()]
    if kind == "tuple":
        return tuple(_decoded(content, arrays))
    if kind == "compression":
        header, own = _decoded(content, arrays)
        own = {name: np.asarray(array) for name, array in own.items()}
        return Compression(**compressions.unpacked(header, own, "Its compression"))
    fields = {name: _decoded(own, arrays) for name, own in content.items()}
    if kind == "Posterior":
        return jax.tree.map(_on_device, Posterior(**fields))
    return fields if kind == "dict" else _RECORDS[kind](**fields)


def _on_device(array: np.ndarray) -> Any:
    """Unless JAX, in float32, would round it."""
    fits = jax.dtypes.canonicalize_dtype(array.dtype) == array.dtype
    return jax.device_put(array) if fits else array
