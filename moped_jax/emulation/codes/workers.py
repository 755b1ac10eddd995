"""Where the calls of a code run: in this process, in a pool of our own, or on any executor."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, as_completed
from typing import Any

from moped_jax.backend.settings import entered, present_settings
from moped_jax.base.inputs import as_count

_IDLE_SECONDS = 300
"""After so long without work a process of our pool ends. The next call starts another."""
_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
"""Unless this is off, each process that uses JAX claims most of a GPU's memory."""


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
        task = _AsParent(task, present_settings())
        pending: dict[Future, Any] = {}
        try:
            with self._explaining():
                for item in items:
                    pending[self._executor().submit(task, item)] = item
            for future in as_completed(pending):
                with self._explaining():
                    item, result = pending.pop(future), future.result()
                done(item, result)
        finally:
            for future, item in pending.items():  # after an error, or an interrupt
                if not future.cancel():
                    future.add_done_callback(functools.partial(_if_finished, done, item))

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        """A task returns its function's exceptions, so all but a bad output are the executor's."""
        try:
            yield
        except (ValueError, MemoryError):
            raise
        except Exception as error:
            self._pool, kind = None, type(error).__name__
            advice = (
                "A worker was lost: the function must not end its process, by a crash or for lack "
                "of memory, and the workers must be able to unpickle it."
                if isinstance(error, BrokenExecutor) or kind == "KilledWorker"  # which is Dask's
                else "It must be one that can be pickled, with all that it uses, and that the "
                "workers can import. Open any file, lock or solver inside the function."
            )
            raise RuntimeError(
                f"The `workers` could not run the external function ({kind}: {error!s:.200}). "
                f"{advice} With `cache`, the calls that have ended are kept."
            ) from error

    def _executor(self) -> Any:
        if self._given is None and self._pool is None:
            # Unlike the standard pool, this one takes lambdas and functions from a notebook, and
            # neither forks JAX's threads nor runs the user's script again.
            import loky

            threads = str(max(1, loky.cpu_count() // self._count))
            shares = {name: os.environ.get(name, threads) for name in _THREAD_COUNTS}
            shares[_PREALLOCATE] = "false"
            self._pool = loky.ProcessPoolExecutor(self._count, timeout=_IDLE_SECONDS, env=shares)
        return self._given or self._pool


@dataclasses.dataclass(frozen=True, eq=False)
class _AsParent:
    """A task that runs under its parent's settings of JAX, and leaves the worker's as they were."""

    task: Callable[[Any], Any]
    settings: dict[str, Any]

    def __call__(self, item: Any) -> Any:
        with entered(self.settings):
            return self.task(item)

    def __reduce__(self) -> tuple[Any, ...]:
        # JAX rounds an array as it is unpickled, so the settings go ahead of the task.
        return _arrived, (_Ahead(self.settings), self.task, self.settings)


@dataclasses.dataclass(frozen=True, eq=False)
class _Ahead:
    settings: dict[str, Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return _prepare, (self.settings, os.getpid())


def _prepare(settings: dict[str, Any], parent: int) -> contextlib.ExitStack:
    if os.getpid() != parent:
        os.environ.setdefault(_PREALLOCATE, "false")
    return entered(settings)


def _arrived(stack: contextlib.ExitStack, task: Any, settings: dict[str, Any]) -> _AsParent:
    stack.close()
    return _AsParent(task, settings)


def _if_finished(done: Callable[[Any, Any], None], item: Any, future: Future) -> None:
    if not future.cancelled() and future.exception() is None:
        done(item, future.result())
