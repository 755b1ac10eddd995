"""Keep compiled programs between runs, since compiling takes longer than most comparisons."""

import atexit
import contextlib
import numbers
import os
import tempfile
import warnings
from pathlib import Path

import jax


def keep_compilations(folder: str | os.PathLike | None = None, gigabytes: float = 1.0) -> Path:
    """Keep compiled programs on disk from now on, so that later runs start sooner.

    Args:
        folder: By default JAX's own cache folder if one is set, or else ``moped-jax/jax`` in the
            user's cache. It holds code that will be run, so it must be one that you trust.
        gigabytes: The folder is cut back to this size, oldest programs first, now and at exit.
    """
    if isinstance(gigabytes, bool) or not (isinstance(gigabytes, numbers.Real) and gigabytes > 0):
        raise ValueError(f"`gigabytes` must be a positive number, got {gigabytes!r}.")
    if not (folder := folder or os.environ.get("JAX_COMPILATION_CACHE_DIR")):
        import pooch

        folder = pooch.os_cache("moped-jax") / "jax"
    path = Path(folder).expanduser().absolute()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=path).close()  # which raises if nothing can be written there
    _trim(path, gigabytes)
    atexit.unregister(_trim)
    atexit.register(_trim, path, gigabytes)
    jax.config.update("jax_compilation_cache_dir", str(path))
    # The many programs that compile in under JAX's default of a second add up to several.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    with contextlib.suppress(ImportError, AttributeError):
        from jax.experimental.compilation_cache import compilation_cache

        compilation_cache.reset_cache()  # or JAX keeps to what it chose at its first compilation
    # A full disk or a damaged entry only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    return path


def _trim(folder: Path, gigabytes: float) -> None:
    """JAX's own limit needs a lock for each entry, and fails on those written without one."""
    entries = []
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # another process may be trimming too
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    room = gigabytes * 1e9
    for _, size, path in sorted(entries, reverse=True):
        if (room := room - size) < 0:
            with contextlib.suppress(OSError):
                path.unlink()
