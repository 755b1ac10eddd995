"""Where the calls of a code run: in this process, in a pool of our own, or on any executor."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Future, as_completed
from pickle import PicklingError
from typing import Any

from moped_jax.base.inputs import as_count

_IDLE_SECONDS = 300
"""After so long without work a process of our pool ends. The next call starts another."""
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Workers:
    def __init__(self, given: Any):
        given = given.get_executor() if hasattr(given, "get_executor") else given  # Dask's client
        self._given = given if hasattr(given, "submit") else None
        try:
            self._count = 1 if self._given or given is None else as_count(given, "workers")
        except ValueError:
            raise ValueError(
                "`workers` must be a number of processes, or an executor of `concurrent.futures`; "
                f"got {given!r}."
            ) from None
        self._pool: Any = None

    def run(
        self, task: Callable[[Any], Any], items: Sequence[Any], done: Callable[[Any, Any], None]
    ) -> None:
        """Call ``done(item, task(item))`` for each, as it ends. An executor is never shut down."""
        if self._given is None and self._count == 1:
            for item in items:
                done(item, task(item))
            return
        pending: dict[Future, Any] = {}
        try:
            for item in items:
                pending[self._executor().submit(task, item)] = item
            for future in as_completed(pending):
                done(pending.pop(future), future.result())
        except (BrokenExecutor, PicklingError) as error:
            self._pool = None
            raise RuntimeError(
                f"The `workers` could not run the external function ({error}). It must be one that "
                "can be pickled, and it must not end its process. With `cache`, the calls that "
                "have ended are kept."
            ) from error
        finally:
            for future, item in pending.items():  # after an error, or an interrupt
                if not future.cancel():
                    future.add_done_callback(functools.partial(_if_finished, done, item))

    def _executor(self) -> Any:
        if self._given is None and self._pool is None:
            # Unlike the standard pool, this one takes lambdas and functions from a notebook, and
            # neither forks JAX's threads nor runs the user's script again.
            import loky

            threads = str(max(1, loky.cpu_count() // self._count))
            shares = {name: os.environ.get(name, threads) for name in _THREAD_COUNTS}
            self._pool = loky.ProcessPoolExecutor(self._count, timeout=_IDLE_SECONDS, env=shares)
        return self._given or self._pool


def _if_finished(done: Callable[[Any, Any], None], item: Any, future: Future) -> None:
    if not future.cancelled() and future.exception() is None:
        done(item, future.result())
