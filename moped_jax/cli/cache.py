"""Keep compiled programs between runs, since compiling takes longer than most comparisons."""

import os
import tempfile
import warnings
from pathlib import Path

import jax


def keep_compilations(wanted: bool) -> None:
    """Turn on JAX's persistent cache if it is wanted and can be written; else turn it off."""
    import pooch

    folder = Path(
        os.environ.get("JAX_COMPILATION_CACHE_DIR") or pooch.os_cache("moped-jax") / "jax"
    )
    if not (wanted and _is_writable(folder)):
        jax.config.update("jax_enable_compilation_cache", False)
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    # The many programs that compile in under JAX's default of a second add up to several.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A full disk or a damaged entry only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds code that will be run
        with tempfile.TemporaryFile(dir=folder):
            return True
    except OSError:
        return False
