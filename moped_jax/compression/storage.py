"""Save and load a compression. The format is described in ``docs/file-formats.md``."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from moped_jax.base.inputs import as_array, as_numbers, bare
from moped_jax.compression.views import Projection
from moped_jax.models.layout import Layout, Part

VERSION = 2
"""It adds the form of data that are no vector. Other files are still written as version 1."""


class Metadata(Mapping):
    """Text and arrays saved with a compression. A plain dict of text could not pass ``jit``."""

    def __init__(self, entries: Mapping[str, Any] | None = None):
        self._entries = dict(entries or {})

    def __getitem__(self, name: str) -> Any:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return repr(self._entries)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Metadata) and not self and not other)

    def __hash__(self) -> int:
        return len(self)


def packed(compression: Any, metadata: Mapping[str, Any]) -> tuple[int, dict, dict]:
    """The version, the header and the arrays of its file."""
    arrays = {
        "weights": compression.weights,
        "origin": compression.projection.origin,
        "loading": compression.loading,
        "offset": compression.offset,
        "observed": compression.observed,
        "constant": compression.constant,
        **{f"response_{i}": value for i, value in enumerate(compression.responses.values())},
    }
    for index, (name, value) in enumerate(metadata.items()):
        arrays[f"metadata_{index}"] = np.asarray(bare(value, f"metadata[{name!r}]"))
        if not isinstance(name, str) or arrays[f"metadata_{index}"].dtype.hasobject:
            raise TypeError(f"`metadata[{name!r}]` must be text, a number or an array of them.")
    header = {
        "labels": compression.labels,
        "models": list(compression.responses),
        "metadata": list(metadata),
        "simulated": compression.simulated,
        "simulations": compression.projection.simulations,
    }
    present = {name: np.asarray(value) for name, value in arrays.items() if value is not None}
    if compression.layout.is_vector:
        return 1, header, present
    return VERSION, header | {"layout": compression.layout.parts}, present


def unpacked(header: dict[str, Any], arrays: dict[str, Any], source: Any) -> dict[str, Any]:
    """The fields of a ``Compression``."""
    try:
        size, points = len(header["labels"]), len(arrays["origin"])
        expected = {"weights": (size, points), "loading": (size, size), "offset": (size,)}
        expected |= {"observed": (size,), "constant": ()}
        for name, shape in expected.items():
            if name in arrays and arrays[name].shape != shape:
                raise ValueError(f"{name} has shape {arrays[name].shape}, not {shape}")
        form = None
        if header["version"] > 1:
            form = Layout(tuple(Part(k, tuple(shape), both) for k, shape, both in header["layout"]))
            if form.size != points:
                raise ValueError(f"its layout has {form.size} values, not {points}")
        metadata = [arrays[f"metadata_{i}"] for i in range(len(header["metadata"]))]
        observed = arrays.get("observed")
        return {
            "projection": Projection(
                as_array(arrays["weights"], "weights"),
                as_array(arrays["origin"], "origin"),
                simulations=header["simulations"],
            ),
            "loading": arrays["loading"],
            "offset": arrays["offset"],
            "responses": {name: arrays[f"response_{i}"] for i, name in enumerate(header["models"])},
            "labels": tuple(header["labels"]),
            "observed": None if observed is None else as_numbers(observed, "observed"),
            "constant": arrays.get("constant"),
            "metadata": Metadata(
                {
                    name: value if value.ndim else value.item()
                    for name, value in zip(header["metadata"], metadata, strict=True)
                }
            ),
            "simulated": header["simulated"],
            "form": form,
        }
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{source} is a damaged moped-jax compression ({error}).") from None
