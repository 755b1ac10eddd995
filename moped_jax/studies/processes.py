"""Share work among the processes that ``jax.distributed`` has joined."""

import io
from collections.abc import Callable

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather

from moped_jax.studies.plan import Columns


def in_all_processes(work: Callable[[], list[Columns]]) -> list[Columns]:
    """Run ``work`` in each process, and give every one all the results, in process order.

    If any process fails, all of them raise, rather than wait for it for ever.
    """
    if jax.process_count() == 1:
        return work()
    buffer, failure = io.BytesIO(), None
    try:
        if parts := work():
            np.savez(buffer, allow_pickle=False, **joined(parts))
    except Exception as error:
        failure = error
    # As bytes, because JAX would round float64 results where its own precision is float32.
    message = np.frombuffer(buffer.getvalue(), np.uint8)
    lengths = process_allgather(np.int32(-1 if failure else len(message)))
    if failure:
        raise failure
    if lengths.min() < 0:
        raise RuntimeError(f"The study failed in process {lengths.argmin()}. See its error.")
    messages = process_allgather(np.pad(message, (0, lengths.max() + 1 - len(message))))
    pairs = zip(messages, lengths, strict=True)
    return [dict(np.load(io.BytesIO(data[:length].tobytes()))) for data, length in pairs if length]


def own_share(indices: np.ndarray) -> np.ndarray:
    return np.array_split(indices, jax.process_count())[jax.process_index()]


def joined(parts: list[Columns]) -> Columns:
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
