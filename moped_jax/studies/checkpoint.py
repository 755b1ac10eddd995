"""A folder that holds a study's finished chunks. The format is in ``docs/file-formats.md``."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from moped_jax.base.archive import read_archive, write_archive
from moped_jax.base.shared_work import ChunkFolder, Results
from moped_jax.studies.identity import (
    differences,
    other_settings,
    probe_points,
    settings_of,
    signature,
)
from moped_jax.studies.migration import migrate
from moped_jax.studies.plan import Plan

_VERSION, _CHUNK_VERSION = 2, 2


class Checkpoint:
    fiducials: Results
    """The fitted fiducials at which this study's chunks are compressed, for ``Plan.at``."""

    def __init__(self, folder: str | os.PathLike, plan: Plan, count: int):
        """Open the folder of this very study, or start it, to get ``count`` realisations."""
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        self._chunks = ChunkFolder(self.folder, "study chunk", _CHUNK_VERSION)
        path, self._unmigrated = self.folder / "study.npz", None
        self._header: dict[str, Any] = {"settings": settings_of(plan), "unconfirmed": 0}
        if not path.exists() and self._chunks.is_empty:
            self.fiducials = plan.fitted()  # first, so that a study that fails claims no folder
            self._describe(path, plan)
            return

        migrated = self.folder / "migrated.npz"
        header, arrays = read_archive(path, "study", _VERSION)
        if header["version"] == 1 and migrated.exists():
            header, arrays = read_archive(migrated, "study", _VERSION)
        self._refuse(other_settings(plan, header["settings"]))
        if header["version"] == 1:
            found = migrate(plan, arrays["probe"], self.read(), count)
            self._refuse(found.differences)
            self.fiducials, self._header["unconfirmed"] = found.fiducials, found.unconfirmed
            self._unmigrated = migrated, plan
        else:
            self._refuse(differences(plan.real or plan, arrays))
            self.fiducials = {k: v for k, v in arrays.items() if k.startswith("fitted/")}
            self._header["unconfirmed"] = header["unconfirmed"]

    def read(self) -> list[Results]:
        """The finished chunks, from the first realisation up to any gap."""
        # Version 1 lacks the chi-squared.
        return [
            {"chi_squared": np.full(len(own["full/0"]), np.nan)} | own for _, own in self._chunks
        ]

    def write(self, start: int, columns: Results) -> None:
        if self._unmigrated:  # only now, so that a finished study can be read where it lies
            self._describe(*self._unmigrated)
            self._unmigrated = None
        self._chunks.write(start, columns)

    def doubts(self) -> list[str]:
        if not (count := self._header["unconfirmed"]):
            return []
        return [
            f"The first {count:,} realisations in {self.folder} are from release 0.1.0, and the "
            "fiducials that it compressed them at could not be found again. Their "
            "`log_evidence_compressed`, and any unchecked `log_evidence`, may follow another "
            "distribution than this call's. For one compression throughout, give a new "
            "`checkpoint` folder."
        ]

    def _describe(self, path: Path, plan: Plan) -> None:
        points = probe_points(plan.real or plan)
        arrays = points | signature(plan.real or plan, points) | self.fiducials
        write_archive(path, "study", _VERSION, self._header, arrays)

    def _refuse(self, changed: list[str]) -> None:
        if changed:
            raise ValueError(
                f"{self.folder} holds a different study: it has other {', '.join(changed)}. "
                "Nothing in it was changed. Give another `checkpoint` folder."
            )


def is_unemulated(folder: str | os.PathLike | None) -> bool:
    """Whether the folder holds a study in which nothing was emulated."""
    if folder is None or not (path := Path(folder) / "study.npz").exists():
        return False
    return not read_archive(path, "study", _VERSION)[0]["settings"].get("emulation")
