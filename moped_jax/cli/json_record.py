"""A comparison as JSON. The format is described in ``docs/command-line.md``."""

import itertools
import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import moped_jax as mj
from moped_jax.cli.loading import CommandInputs


def write_record(
    path: Path, result: mj.Comparison, inputs: CommandInputs, options: Namespace
) -> None:
    compression = result.compression
    data_sets = {
        name: _source(options.sets.get(name)) | {"points": len(table)}
        for name, table in inputs.tables.items()
    }
    record = {
        "format": "moped-jax comparison",
        "version": 1,
        "moped_jax": mj.__version__,
        "reliable": result.reliable,
        "checked": result.checked,
        "warnings": result.doubts,
        "remarks": result.remarks,
        "inputs": {
            "models": str(options.models),
            **_source(options.sets.get(None)),
            "data_sets": None if None in inputs.tables else data_sets,
            **({} if inputs.ranges is None else {"cobaya": [str(options.models), *options.data]}),
            **{name: getattr(options, name) for name in ("seed", "method", "tolerance")},
            "compression": "saved" if inputs.saved else options.compression or "auto",
            "points": sum(
                map(len, (inputs.tables or (inputs.noise and inputs.data) or {}).values())
            ),
            "credit": inputs.credit or None,
        },
        "summaries": None if compression is None else compression.size,
        "calls": result.calls,
        "models": {name: _model(result, name) for name in result.names},
        "log_bayes_factors": [
            {
                "model": a,
                "over": b,
                "value": result.log_bayes_factor(a, b),
                "error": result.log_bayes_factor_error(a, b),
            }
            for a, b in itertools.permutations(result.names, 2)
        ],
        "check": result.check and {**vars(result.check), "passed": result.check.passed},
        "fit": result.fit and vars(result.fit),
    }
    path.write_text(json.dumps(_plain(record), indent=2, allow_nan=False) + "\n")
    print(f"Saved {path}")


def _source(flags: Namespace | None) -> dict[str, str | None]:
    names = ("data", "covariance", "column", "error_column")
    values = {name: getattr(flags, name, None) for name in names}
    return {name: None if value is None else str(value) for name, value in values.items()}


def has_samples(result: mj.Comparison, name: str) -> bool:
    columns, weights = result.posterior(name).columns()
    return bool(columns) and not result.status[name] & mj.Status.NOT_FINITE and len(weights) > 0


def _model(result: mj.Comparison, name: str) -> dict[str, Any]:
    columns, weights = result.posterior(name).columns()
    parameters = {}
    for label, values in columns.items() if has_samples(result, name) else ():
        mean = np.average(values, weights=weights)
        variance = np.average((values - mean) ** 2, weights=weights)
        parameters[label] = {"mean": mean, "sd": np.sqrt(variance)}
    return {
        "log_evidence": result.log_evidence[name] if result.has_full_scale else None,
        "log_evidence_error": result.log_evidence_error[name],
        "probability": result.probabilities()[name],
        "method": result.method[name],
        "status": [flag.name for flag in mj.Status(int(result.status[name]))],
        "invalid_share": result.invalid_share[name],
        "priors": (result.priors or {}).get(name),
        "parameters": parameters,
    }


def _plain(value: Any) -> Any:
    """Python's own types, with null for the NaN and infinity that JSON lacks."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not np.isfinite(value) else value
