"""How the library compiles. A first comparison spends nearly all of its time here."""

import contextlib
import contextvars
import dataclasses
import functools
import gc
import logging
import re
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Generic, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.backend.devices import on_cpu, placed, present_devices, together
from moped_jax.backend.effort import LEVEL, Program
from moped_jax.backend.floats import float_type
from moped_jax.backend.settings import entered, present_settings
from moped_jax.backend.tracers import is_only_mapped, is_traced

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_CPU_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cse_barrier_expander",
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 2,
    LEVEL: 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
"""The first keeps each ``optimization_barrier``, which XLA would drop before it fuses kernels.

Integrators are hundreds of small kernels, and the next four halve the time to compile them. The
sixth uses the widest vectors that the processor has.

The last leaves only matrix products to the YNNPACK library. Its fused sums and maxima can be wrong,
or never return, in jaxlib 0.10.2 (JAX's issues 39103 and 39257)."""
_TREE_OF_SUMS = "tree_reduction_rewriter"
"""Without this pass, each sum is one kernel. The long sums of float32 need it."""
_CROWDED = 0.75
"""The share of the allowed memory mappings that still leaves room for the largest program."""
_SPARE = 0.1
"""The share that its own programs may always take."""
_held_by_others = 0.0
"""The share that was left when the library last dropped its programs."""
_compiling: weakref.WeakKeyDictionary[Any, threading.Thread] = weakref.WeakKeyDictionary()
_bodies: weakref.WeakKeyDictionary[Any, Callable[..., Any]] = weakref.WeakKeyDictionary()
_contained: weakref.WeakKeyDictionary[Any, dict[Any, bool]] = weakref.WeakKeyDictionary()
_CALL_OF_OTHER_CODE = re.compile(r"custom_call @(?!mhlo\.|Sharding\b)")
_waits = contextvars.ContextVar("waits", default=True)
_has_short_sums = contextvars.ContextVar("has_short_sums", default=False)


def compiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """``jit`` over the array leaves, in the library's own arithmetic."""

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        # Only the outermost jit may have options. Inside another, even a constant is traced.
        if is_traced(probed := (args, kwargs, jax.device_put(np.False_))):
            given = _Parted.of((args, kwargs))
            options = _options() if is_only_mapped(probed) else None
            return _program(function, given.rest, options).inside_another(given.arrays).whole()
        arguments, device = together((args, kwargs))
        given = _Parted.of(arguments)
        with _near(device), _unlogged_callbacks():
            result = _finished(_program(function, given.rest, _options()))(given.arrays)
            return (jax.block_until_ready(result) if _waits.get() else result).whole()

    _bodies[call] = function
    return call


@contextlib.contextmanager
def without_waiting() -> Iterator[None]:
    """Calls return as soon as they have begun. Fetch their results here, where errors are quiet."""
    token = _waits.set(False)
    try:
        with _unlogged_callbacks():
            yield
    finally:
        _waits.reset(token)


@contextlib.contextmanager
def short_sums(holds: bool) -> Iterator[None]:
    """For calls in which float32 can add up each sum in order, which a CPU does far quicker."""
    token = _has_short_sums.set(holds)
    try:
        yield
    finally:
        _has_short_sums.reset(token)


class Prepared(Generic[_Result]):
    """``compiled(function)`` with its first arguments given, for a loop on the host to call often.

    They are flattened, hashed and placed once. The remaining arguments must be concrete arrays, or
    pytrees of them. Programs are shared by all calls with this function and equal static parts.
    A call that is one of only about so many ``calls`` may be run with no compiling.
    """

    def __init__(self, function: Callable[..., _Result], *fixed: Any):
        arguments, self._device = together((fixed, {}))
        given = _Parted.of(arguments)
        with _near(self._device):
            self._held = list(map(placed, given.arrays))
            self._program = _finished(_program(function, given.rest, _options()))

    @staticmethod
    def of(step: Callable[..., Any]) -> "Prepared | None":
        """The same step, if it is a ``functools.partial`` of a compiled function."""
        if isinstance(step, functools.partial) and step.func in _bodies and not step.keywords:
            return Prepared(_bodies[step.func], *step.args)
        return step if isinstance(step, Prepared) else None

    def __call__(self, *arrays: Any, calls: int = 0) -> _Result:
        with _near(self._device):
            return self._program(self._held, *arrays, calls=calls).whole()

    def suits_threads(self, *arrays: Any) -> bool:
        """Whether its program for such arrays calls no other code.

        A user's may not be safe in threads, and LAPACK can hang: see ``backend.deferred.after``.
        """
        known = _contained.setdefault(self._program, {})
        shapes = tuple((x.shape, x.dtype) for x in jax.tree.leaves((self._held, arrays)))
        if shapes not in known:
            with _near(self._device):
                lowered = self._program.lower(self._held, *arrays)
                lowered.compile()  # or each thread would
            known[shapes] = not _CALL_OF_OTHER_CODE.search(lowered.as_text())
        return known[shapes]


def compile_ahead(function: Callable[..., Any], fixed: tuple, *arrays: Any, calls: int = 0) -> bool:
    """Start to compile ``Prepared(function, *fixed)`` on another core. Says whether it was new.

    With no further ``arrays``, that is also the program of ``compiled(function)(*fixed)``.
    One that NumPy will run for so many ``calls`` is not compiled.
    """
    arguments, device = together((fixed, {}))
    given = _Parted.of(arguments)
    if device is not None or (program := _program(function, given.rest, _options())) in _compiling:
        return False
    if program.in_numpy(given.arrays, *arrays, calls=calls):
        return False
    lowered, settings = program.lower(given.arrays, *arrays), present_settings()

    def work() -> None:
        with entered(settings), contextlib.suppress(Exception):  # the call will raise it again
            lowered.compile()

    _compiling[program] = threading.Thread(target=work)
    _compiling[program].start()
    return True


def _finished(program: Any) -> Any:
    if (thread := _compiling.get(program)) is not None:
        thread.join()
    return program


def forget_programs() -> None:
    """Drop what the library has compiled. The user's own jitted functions are left alone."""
    _program.cache_clear()
    gc.collect()


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class _Parted:
    """A pytree as its arrays and the hashable rest, in which form it can pass through ``jit``."""

    arrays: list[Any]
    rest: tuple[Any, tuple[Any, ...]] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "_Parted":
        leaves, structure = jax.tree.flatten(tree)
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        return cls(list(filter(eqx.is_array, leaves)), (structure, others))

    def whole(self) -> Any:
        (structure, others), arrays = self.rest, iter(self.arrays)
        return structure.unflatten([next(arrays) if leaf is None else leaf for leaf in others])


@functools.cache
def _program(function: Callable[..., Any], rest: Any, options: Any) -> Any:
    """The only reference to a jitted function. JAX frees its programs when that goes."""

    def precise(held: list[Any], *arrays: Any) -> _Parted:
        args, kwargs = _Parted(held, rest).whole()
        with own_arithmetic():
            return _Parted.of(function(*args, *arrays, **kwargs))

    def outermost(*arrays: Any) -> _Parted:
        _make_room()
        return precise(*arrays)

    chosen: Any = precise if options is None else outermost
    chosen.__name__ = getattr(function, "__name__", type(function).__name__)
    return Program(chosen, dict(options or ()))


@contextlib.contextmanager
def _unlogged_callbacks() -> Iterator[None]:
    """The error of a callback is raised, so JAX need not print it as well."""

    def is_news(record: logging.LogRecord) -> bool:
        return record.getMessage() != "jax.pure_callback failed"

    (logger := logging.getLogger("jax._src.callback")).addFilter(is_news)
    try:
        yield
    finally:
        logger.removeFilter(is_news)


def _near(device: Any) -> contextlib.AbstractContextManager[Any]:
    """Make the kind of device that holds the arguments the present one."""
    is_elsewhere = device is not None and device.platform != present_devices()[0].platform
    return jax.default_device(device) if is_elsewhere else contextlib.nullcontext()


def _options() -> tuple[tuple[str, Any], ...]:
    options = {name: _CPU_OPTIONS[name] for name in (_known_options() if on_cpu() else ())}
    if (
        float_type() == np.float64 or _has_short_sums.get()
    ) and "xla_disable_hlo_passes" in options:
        options["xla_disable_hlo_passes"] += f",{_TREE_OF_SUMS}"
    return tuple(options.items())


@functools.cache
def _known_options() -> tuple[str, ...]:
    """Those of the options that this release of XLA knows. Ask only while on a CPU."""

    def try_options(x: Any) -> Any:
        return jax.lax.optimization_barrier(x)

    lowered, options = jax.jit(try_options).lower(np.float32(0)), dict(_CPU_OPTIONS)
    while options:
        try:
            lowered.compile(options)
            return tuple(options)
        except jax.errors.JaxRuntimeError as error:
            for name in [name for name in options if name in str(error)] or list(options)[:1]:
                del options[name]
    return ()


def _make_room() -> None:
    """Each kernel takes memory mappings, and XLA crashes at Linux's limit on their number.

    A loop over some dozens of different models would reach it, so the old programs are dropped.
    """
    global _held_by_others
    used = _crowding()
    _held_by_others = min(_held_by_others, used)  # the user may have freed some
    # Where the mappings are not ours, dropping at every compilation would only undo each of them.
    if used > max(_CROWDED, _held_by_others + _SPARE):
        forget_programs()
        if (_held_by_others := _crowding()) > _CROWDED:
            warnings.warn(
                "This process has used most of the memory mappings that Linux allows, and JAX "
                "crashes when they run out. Call jax.clear_caches() to free its compiled programs.",
                RuntimeWarning,
                stacklevel=2,
            )


def _crowding() -> float:
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except OSError:
        return 0.0
