"""The steps that read or write windows of an array, at places which another array gives.

They follow the StableHLO specification. A window that would overhang is moved inside or passed
over, as the ``mode`` says.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode


def dynamic_slice(slice_sizes: Sequence[int]) -> Callable[..., Any]:
    return lambda x, *starts: x[_window(x, starts, slice_sizes)]


def dynamic_update_slice(x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    x = x.copy()
    x[_window(x, starts, update.shape)] = update
    return x


def gather(
    dimension_numbers: Any, slice_sizes: Sequence[int], mode: Any, fill_value: Any = None
) -> Callable[..., Any]:
    def step(x: np.ndarray, starts: np.ndarray) -> np.ndarray:
        places, is_inside = _places(x.shape, starts, slice_sizes, dimension_numbers)
        found = x[places]
        if mode == GatherScatterMode.FILL_OR_DROP:
            found = np.where(is_inside, found, np.asarray(fill_value, x.dtype))
        return np.moveaxis(found, range(starts.ndim - 1, found.ndim), dimension_numbers[0])

    return step


def scatter(combine: Any, dimension_numbers: Any, mode: Any) -> Callable[..., Any]:
    """``combine`` is a ufunc, or None to overwrite."""
    window, collapsed, _, batched, _ = dimension_numbers

    def step(x: np.ndarray, starts: np.ndarray, updates: np.ndarray) -> np.ndarray:
        lengths = iter(updates.shape[axis] for axis in window)
        sizes = [1 if axis in (*collapsed, *batched) else next(lengths) for axis in range(x.ndim)]
        places, is_inside = _places(x.shape, starts, sizes, dimension_numbers)
        updates = np.moveaxis(updates, window, range(starts.ndim - 1, updates.ndim))
        kept = is_inside | (mode == GatherScatterMode.CLIP)
        x, places = x.copy(), tuple(own[kept] for own in places)
        if combine is None:
            x[places] = updates[kept]
        else:
            combine.at(x, places, updates[kept])
        return x

    return step


def _window(x: np.ndarray, starts: Sequence[Any], sizes: Sequence[int]) -> tuple[slice, ...]:
    firsts = (max(0, min(int(a), n - b)) for a, b, n in zip(starts, sizes, x.shape, strict=True))
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _places(
    shape: Sequence[int], starts: np.ndarray, sizes: Sequence[int], dimension_numbers: Any
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """An index, and whether each window was inside. The axes are the batch's, then the window's."""
    _, collapsed, indexed, batched, of_batch = dimension_numbers
    spanned = [axis for axis in range(len(shape)) if axis not in (*collapsed, *batched)]
    whole = (*starts.shape[:-1], *(sizes[axis] for axis in spanned))
    counters, places, is_inside = np.indices(whole, sparse=True), [], np.True_
    for axis, (length, size) in enumerate(zip(shape, sizes, strict=True)):
        place: Any = counters[of_batch[batched.index(axis)]] if axis in batched else 0
        if axis in indexed:
            wanted = starts[(..., indexed.index(axis), *[None] * len(spanned))]
            place = wanted.astype(int).clip(0, length - size)
            is_inside = is_inside & (place == wanted)
        if axis in spanned:
            place = place + counters[starts.ndim - 1 + spanned.index(axis)]
        places.append(np.broadcast_to(place, whole))
    return tuple(places), np.broadcast_to(is_inside, whole)
