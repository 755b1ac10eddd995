"""Share work among the processes that ``jax.distributed`` has joined."""

import io
from collections.abc import Callable

import jax
import numpy as np

from moped_jax.backend.hosts import from_all_processes
from moped_jax.studies.plan import Results


def in_all_processes(work: Callable[[], list[Results]]) -> list[Results]:
    """Run ``work`` in each process, and give every one all the results, in process order.

    If any process fails, all of them raise, rather than wait for it for ever.
    """
    if jax.process_count() == 1:
        return work()
    buffer, failure = io.BytesIO(), None
    try:
        if parts := work():
            np.savez(buffer, **concatenated(parts))  # type: ignore[arg-type]
    except Exception as error:
        failure = error
    # As bytes, because JAX would round float64 results where its own precision is float32.
    message = np.frombuffer(buffer.getvalue(), np.uint8)
    lengths = from_all_processes(np.int32(-1 if failure else len(message)))
    if failure:
        raise failure
    if lengths.min() < 0:
        raise RuntimeError(f"The study failed in process {lengths.argmin()}. See its error.")
    messages = from_all_processes(np.pad(message, (0, lengths.max() + 1 - len(message))))
    pairs = zip(messages, lengths, strict=True)
    return [dict(np.load(io.BytesIO(data[:length].tobytes()))) for data, length in pairs if length]


def concatenated(parts: list[Results]) -> Results:
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
