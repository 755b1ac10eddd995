"""Pass arrays among the processes that ``jax.distributed`` has joined."""

from typing import Any

import numpy as np


def from_all_processes(array: Any) -> np.ndarray:
    """The array of each process, stacked in their order."""
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(array)
