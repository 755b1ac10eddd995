"""Cobaya's own model of an input, made and called without its messages."""

import contextlib
import logging
import os
import sys
from collections.abc import Iterator, Mapping
from typing import Any

from moped_jax.base.extras import library

Info = dict[str, Any]
_BLOCKS = "params", "likelihood", "prior", "theory", "packages_path", "auto_params", "stop_at_error"


def cobaya(module: str) -> Any:
    return library(f"cobaya.{module}", "`from_cobaya`")


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Cobaya takes over the logging of the whole process, and the printing of its errors."""
    root = logging.root
    before = root.level, root.handlers[:], sys.excepthook, root.manager.disable
    logging.disable()
    try:
        yield
    finally:
        root.setLevel(before[0])
        root.handlers[:], sys.excepthook = before[1:3]
        logging.disable(before[3])


@contextlib.contextmanager
def with_its_reason(lead: str) -> Iterator[None]:
    try:
        with quietly():
            yield
    except (MemoryError, ModuleNotFoundError):
        raise
    except Exception as error:
        own = isinstance(error, cobaya("log").LoggedError | ValueError)
        reason = " ".join(f"{'' if own else f'{type(error).__name__}: '}{error}".split())
        raise ValueError(f"{lead}: {reason:.600}") from error


def read_input(info: Any) -> Info:
    """The blocks that define its model, with every parameter that its components bring."""
    if not isinstance(info, Mapping | str | os.PathLike):
        raise TypeError(
            f"`info` must be a Cobaya input, as a dict or the path of a YAML file, got "
            f"{type(info).__name__}."
        )
    inputs = cobaya("input")
    with with_its_reason("Cobaya cannot read the input"):
        given = inputs.load_input_dict(info)
        if not isinstance(given, Mapping) or not given.get("likelihood"):
            raise ValueError("It has no `likelihood` block.")
        kept = {name: given[name] for name in _BLOCKS if given.get(name)}
        params = inputs.update_info(kept)["params"]
    kept.pop("auto_params", None)
    # Sums of chi-squared are Cobaya's own bookkeeping, which it adds again.
    return kept | {"params": {k: x for k, x in params.items() if not k.startswith("chi2__")}}


def model_of(info: Info) -> Any:
    with with_its_reason("Cobaya cannot make a model of the input"):
        return cobaya("model").get_model(info)
