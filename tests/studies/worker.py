"""A study in a process of its own: ``worker.py OUTPUT MODE [ARGUMENT ...]``."""

import os
import signal
import sys
from pathlib import Path

import jax
import numpy as np

import moped_jax as mj
import tests.conftest  # noqa: F401 (to compile as the tests do, and so round alike)
from moped_jax.studies.checkpoint import Checkpoint
from tests.catalogues import DECAY, LINE, catalogue_of, curves
from tests.problems import decay, polynomials, unit_noise


def run(**options):
    models = {"decay": decay(), "line": polynomials()[0]["line"]}
    defaults = {"realisations": 700, "key": jax.random.key(0), "chunk_size": 250}
    return mj.study(models, "decay", unit_noise(), **defaults | options)


def of_catalogue(checkpoint=None):
    catalogue = catalogue_of(*curves([4, 9, 6, 12, 5, 7, 8] * 3))
    result = mj.compare(
        {"decay": DECAY, "line": LINE}, catalogue, key=0, checkpoint=checkpoint, chunk_size=8
    )
    return np.r_[*result.log_evidence.values(), result.posterior("decay", 20).mean()["k"]]


def figures(study):
    parts = (study.log_evidence, study.log_evidence_compressed, study.log_evidence_error)
    return np.array([study.parameters["rate"], *(v for part in parts for v in part.values())])


def die_after_writing(write):
    def wrapped(*arguments):
        write(*arguments)
        os.kill(os.getpid(), signal.SIGKILL)

    return wrapped


if __name__ == "__main__":
    output, mode, *arguments = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    if mode == "devices":
        jax.config.update("jax_num_cpu_devices", 4)
        assert jax.local_device_count() == 4
    elif mode == "processes":
        address = f"127.0.0.1:{arguments[1]}"
        jax.distributed.initialize(
            address,
            2,
            int(arguments[2]),
            coordinator_bind_address=address,
            initialization_timeout=120,
        )
        assert jax.process_count() == 2
    else:
        Checkpoint.write = die_after_writing(Checkpoint.write)
    folder = arguments[0] if arguments else None
    np.save(
        output,
        of_catalogue(folder)
        if "catalogue" in Path(output).stem
        else figures(run(checkpoint=folder)),
    )
