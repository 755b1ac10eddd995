"""Execute the notebooks with this interpreter, and fail on any error."""

import argparse
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

ROOT = Path(__file__).resolve().parents[1]
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}
LONG = {"7-planck-with-camb.ipynb", "8-desi-and-pantheon.ipynb"}
LONG |= {"9-sparc-galaxies.ipynb", "10-ammonia-cube.ipynb"}
"""These take minutes and need a download, so they run only when they are named."""
REFERENCE = ROOT.parent / "shared" / "data"
RELEASES = ("ammonia", "desi_dr2_bao", "pantheon_plus", "planck_plik_lite", "sparc")
MACHINE_PATH = re.compile(r"(?<![\w:/.<])/[\w.-]+/[\w.-]+|\b[A-Z]:\\\w")


def with_releases(folder: Path) -> dict[str, str]:
    """An environment whose cache holds the reference data, so that nothing need be downloaded."""
    if sys.platform != "linux" or not REFERENCE.is_dir():
        return dict(os.environ)
    (cache := folder / "moped-jax").mkdir(parents=True)
    for path in (path for release in RELEASES for path in REFERENCE.glob(f"{release}/*")):
        if not (link := cache / path.name.replace("desi_dr2_", "desi_")).exists():
            link.symlink_to(path)  # under its published name
    return os.environ | {"XDG_CACHE_HOME": str(folder)}


def execute(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    # With no folders to search, the only kernel is that of this interpreter.
    kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    with tempfile.TemporaryDirectory() as folder:
        if sys.platform != "win32":  # so that no port is opened
            kernel.transport, kernel.ip = "ipc", f"{folder}/kernel"
        client = NotebookClient(
            notebook, kernel, timeout=1800, record_timing=False, coalesce_streams=True
        )
        client.execute(cwd=folder, env=with_releases(Path(folder, "cache")), cleanup_kc=True)
    return notebook


def save(notebook: nbformat.NotebookNode, path: Path) -> None:
    """Write the outputs back, without anything that belongs to this machine."""
    notebook.metadata = nbformat.from_dict(METADATA)
    for cell in notebook.cells:
        for output in list(cell.get("outputs", [])):
            text = output.get("text") or output.get("data", {}).get("text/plain", "")
            # Progress bars, logs, and tqdm's wish for ipywidgets when NumPyro imports it.
            if output.get("name") == "stderr" and not re.search("(?<!Tqdm)Warning", text):
                cell.outputs.remove(output)
            elif found := MACHINE_PATH.search(text):
                raise ValueError(f"not saved, as an output holds the path {found[0]}:\n{text}")
    nbformat.write(notebook, path)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="default: all but the long")
    parser.add_argument("--save", action="store_true", help="write the outputs back")
    options = parser.parse_args()
    failed = False
    quick = [path for path in sorted(ROOT.glob("notebooks/*.ipynb")) if path.name not in LONG]
    for path in options.notebooks or quick:
        start = time.monotonic()
        try:
            notebook = execute(path)
            if options.save:
                save(notebook, path)
            print(f"{path.name}: passed in {time.monotonic() - start:.0f} s", flush=True)
        except (CellExecutionError, ValueError) as error:
            print(f"{path.name}: FAILED\n{error}", flush=True)
            failed = True
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
