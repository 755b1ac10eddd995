"""How much memory a batched evaluation may take."""

import numbers
import os

from moped_jax.backend.compiling import forget_programs
from moped_jax.backend.devices import present_devices
from moped_jax.backend.floats import float_type

_BYTES_PER_NUMBER = 128
"""For each number in a program's largest array: 8 bytes, in each of some 16 that live at once."""
_IN_CPU_CACHE = 2**21
"""On a CPU, larger arrays are slower, however much memory there is."""
_MOST_CORES = 8
"""More would wait for Python to hand out their work."""
_UNKNOWN_DEVICE = 2**32
"""The bytes assumed of a device that does not tell."""
_budget: float | None = None


def set_memory_budget(gigabytes: float | None) -> None:
    """Limit what the evaluations of a model hold at once, on each device, from now on.

    The default, which None restores, is half of a GPU's memory, or a quarter of a gigabyte for
    each of up to eight cores of a CPU. The data and the noise come on top, and one evaluation is
    made however large it is. A change drops the library's compiled programs, as they have their
    sizes built in. A function that you have jitted yourself keeps the budget with which it was
    compiled.
    """
    global _budget
    is_number = isinstance(gigabytes, numbers.Real) and not isinstance(gigabytes, bool)
    if gigabytes is not None and not (is_number and 0 < gigabytes < 1e5):
        raise ValueError(
            f"The memory budget must be a positive number of gigabytes, got {gigabytes!r}."
        )
    if gigabytes != _budget:
        _budget = gigabytes
        forget_programs()


def working_size() -> int:
    """How many numbers a batched evaluation may hold in one array."""
    if _budget is not None:
        return max(1, int(_budget * 1e9) // _BYTES_PER_NUMBER)
    device = present_devices()[0]
    if device.platform == "cpu":
        return _IN_CPU_CACHE
    return (
        (device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_DEVICE) // 2 // _BYTES_PER_NUMBER
    )


def calls_at_once() -> int:
    """How many evaluations may run side by side. Under a budget, one may take all of it."""
    devices = present_devices()
    if _budget is not None or len(devices) > 1 or devices[0].platform != "cpu":
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_CORES)


def room_for(footprint: int) -> int:
    """How many calls of this footprint fit at once: a power of two, which divides most counts."""
    return 2 ** (max(1, working_size() // footprint).bit_length() - 1)


def check_room(count: int, cause: str) -> None:
    """Refuse more numbers than the machine can hold: XLA may abort the process instead."""
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # as on Windows
        memory = 2**38
    if (needed := count * float_type().itemsize) > memory:
        raise ValueError(
            f"{cause}, which would take at least {needed // 10**9:,} GB of memory, but this "
            f"machine has {memory / 1e9:,.0f}. Ask for fewer."
        )
