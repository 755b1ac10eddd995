"""The ``moped-jax`` command."""

import sys
import warnings
from collections.abc import Sequence

import jax

from moped_jax.backend.disk_cache import keep_compilations
from moped_jax.base.inputs import ReliabilityWarning
from moped_jax.cli.errors import explain, show_warning
from moped_jax.cli.parser import parse

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    options = parse(arguments)
    jax.config.update("jax_enable_x64", True)
    with warnings.catch_warnings():
        warnings.showwarning = show_warning
        warnings.simplefilter("ignore", ReliabilityWarning)  # each command prints its own doubts
        if options.no_cache or not _can_keep_compilations():
            jax.config.update("jax_enable_compilation_cache", False)
        try:
            options.run(options)
        except KeyboardInterrupt:
            print("moped-jax: interrupted", file=sys.stderr)
            return 130
        except Exception as error:
            if options.traceback:
                raise
            message = explain(error, getattr(options, "models", None))
            print(f"moped-jax: error: {message}", file=sys.stderr)
            return 1
    return 0


def _can_keep_compilations() -> bool:
    try:
        keep_compilations()
    except OSError:
        return False
    return True
