"""Official files of a data release, fetched only when asked and checked by their SHA-256."""

import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote


def official_files(
    release: str,
    base_url: str,
    digests: Mapping[str, str],
    folder: str | os.PathLike[str] | None,
    download: bool,
) -> list[Path]:
    """The files that ``digests`` names, in ``folder`` or else in pooch's cache."""
    if folder is None:
        import pooch

        folder = pooch.os_cache("moped-jax")
    paths = [Path(folder).expanduser() / name for name in digests]
    for path, digest in zip(paths, digests.values(), strict=True):
        if not path.exists():
            if not download:
                raise FileNotFoundError(
                    f"{path.name} is not in {path.parent}. Give the folder that holds the "
                    f"{release} release, or pass download=True."
                )
            _download(base_url + quote(path.name), digest, path)
        # Checked here, since pooch would overwrite a file that its owner may have edited.
        with path.open("rb") as stream:
            found = hashlib.file_digest(stream, "sha256").hexdigest()
        if found != digest:
            raise ValueError(
                f"{path} is not the official file: its SHA-256 is {found}, not {digest}. Move it "
                "away and pass download=True, or read it with read_table or read_covariance."
            )
    return paths


def _download(url: str, digest: str, path: Path) -> None:
    import pooch

    try:
        pooch.retrieve(url, f"sha256:{digest}", fname=path.name, path=path.parent)
    except ValueError:
        raise ValueError(
            f"The download of {url} has the wrong SHA-256 and was discarded. Try again."
        ) from None
    except OSError as error:
        raise OSError(
            f"Could not download {url} ({error}). Try again, or put the file in {path.parent}."
        ) from error
