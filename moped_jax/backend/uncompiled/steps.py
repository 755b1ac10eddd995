"""JAX's commonest primitives in NumPy. Each entry takes a step's settings, and gives its function.

A program with any other primitive, or with a setting that its entry does not name, is compiled.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import linalg, special

from moped_jax.backend.uncompiled import windows

Function = Callable[..., Any]
HINTS = {"precision", "preferred_element_type", "weak_type", "indices_are_sorted", "unique_indices"}
HINTS |= {"sharding", "out_sharding", "accuracy", "update_jaxpr", "update_consts"}
"""Settings that change no value, once the operands of a product have the type of its result."""
VIEWS = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "dynamic_slice"}


def _divide(x: Any, y: Any) -> Any:
    if x.dtype.kind == "f":
        return x / y
    return np.where(y == 0, ~np.zeros_like(x), (x - np.fmod(x, y)) // y)


def _remainder(x: Any, y: Any) -> Any:
    return np.where((y == 0) & (x.dtype.kind != "f"), x, np.fmod(x, y))


def _polynomial(x: Any, *terms: Any) -> Any:
    return functools.reduce(
        lambda total, own: total * x + own, terms[-2::-1], terms[-1] + np.zeros_like(x)
    )


def _converted(x: Any, kind: np.dtype) -> Any:
    if x.dtype.kind != "f" or kind.kind not in "iu":
        return x.astype(kind)
    limits = np.iinfo(kind)
    inside = np.nan_to_num(x).clip(limits.min).astype(kind)
    return np.where(x >= limits.max, kind.type(limits.max), inside)


def _rank(x: Any) -> Any:
    """Integers in the total order of these numbers, in which -0 < 0 and NaN lies at the ends."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(f"i{x.itemsize}")
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _select(which: Any, *cases: Any) -> Any:
    if which.dtype == bool:
        return np.where(which, cases[-1], cases[0])
    return np.choose(which, cases, mode="clip")


def _broadcast(shape: Sequence[int], broadcast_dimensions: Sequence[int]) -> Function:
    axes = (..., *(slice(None) if i in broadcast_dimensions else None for i in range(len(shape))))
    return lambda x: own if (own := x[axes]).shape == shape else np.broadcast_to(own, shape)


def _slice(start_indices: Any, limit_indices: Any, strides: Any = None) -> Function:
    index = tuple(map(slice, start_indices, limit_indices, strides or [1] * len(start_indices)))
    return lambda x: x[index]


def _pad(padding_config: Sequence[tuple[int, int, int]]) -> Function:
    def step(x: Any, filling: Any) -> Any:
        for axis, (low, high, between) in enumerate(padding_config):
            size, before = (
                x.shape[axis] + max(x.shape[axis] - 1, 0) * between,
                (slice(None),) * axis,
            )
            first, length = max(low, 0), max(low, 0) + size + max(high, 0)
            wide = np.full((*x.shape[:axis], length, *x.shape[axis + 1 :]), filling)
            wide[(*before, slice(first, first + size, between + 1))] = x
            x = wide[(*before, slice(first - low, first + size + high))]
        return x

    return step


def _product(dimension_numbers: Any) -> Function:
    def as_matrices(x: Any, summed: Any, batch: Any) -> tuple[Any, list[int]]:
        free = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        sizes = [[x.shape[axis] for axis in group] for group in (batch, free, summed)]
        return x.transpose(*batch, *free, *summed).reshape([*map(math.prod, sizes)]), sizes[1]

    def step(x: Any, y: Any) -> Any:
        (left, rows), (right, columns) = map(as_matrices, (x, y), *dimension_numbers)
        batch = [x.shape[axis] for axis in dimension_numbers[1][0]]
        return (left @ right.mT).reshape((*batch, *rows, *columns))

    return step


def _solve(
    left_side: bool, lower: bool, transpose_a: bool, conjugate_a: bool, unit_diagonal: bool
) -> Function:
    def one(a: Any, b: Any) -> Any:
        is_turned = a.flags.c_contiguous  # which BLAS would copy, unlike its transpose
        a, form = a.T if is_turned else a, (lower != is_turned, transpose_a != is_turned)
        if left_side and b.shape[1] == 1:
            solve = linalg.get_blas_funcs("trsv", (a, b))
            return solve(a, b[:, 0], 1, 0, *form, unit_diagonal)[:, None]
        return linalg.get_blas_funcs("trsm", (a, b))(1, a, b, not left_side, *form, unit_diagonal)

    return np.vectorize(one, signature="(n,n),(k,m)->(k,m)")


def _reduction(ufunc: np.ufunc) -> Function:
    return lambda axes: functools.partial(ufunc.reduce, axis=tuple(axes))


def _running(ufunc: np.ufunc) -> Function:
    def of(axis: int, reverse: bool) -> Function:
        way = (*[slice(None)] * axis, slice(None, None, -1 if reverse else 1))
        return lambda x: ufunc.accumulate(x[way], axis)[way]

    return of


def _iota(dtype: Any, shape: Sequence[int], dimension: int) -> Function:
    return lambda: _broadcast(shape, [dimension])(np.arange(shape[dimension], dtype=dtype))


def _platform(platforms: Sequence[Any]) -> Function:
    return lambda: [own is None or "cpu" in own for own in platforms].index(True)


_ALIKE = "abs sign floor ceil exp exp2 expm1 log log1p sqrt cbrt square nextafter add sin cos tan"
_ALIKE += " asin acos atan atan2 sinh cosh tanh asinh acosh atanh pow"
_WITHOUT_SETTINGS: dict[str, Function] = {name: getattr(np, name) for name in _ALIKE.split()} | {
    "add_any": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _divide,
    "rem": _remainder,
    "neg": np.negative,
    "max": np.maximum,
    "min": np.minimum,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": special.expit,
    "erf": special.erf,
    "erfc": special.erfc,
    "erf_inv": special.erfinv,
    "lgamma": lambda x: np.where(np.isinf(x), np.inf, special.gammaln(x)),
    "quick_sine": np.sin,
    "quick_cosine": np.cos,
    "is_finite": np.isfinite,
    "not": np.invert,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "shift_left": np.left_shift,
    "shift_right_logical": lambda x, y: x.view(kind := f"u{x.itemsize}") >> y.view(kind),
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "lt_to": lambda x, y: _rank(x) < _rank(y),
    "le_to": lambda x, y: _rank(x) <= _rank(y),
    "select_n": _select,
    "dynamic_update_slice": windows.dynamic_update_slice,
}
STEPS: dict[str, Callable[..., Function]] = {
    **{name: functools.partial(lambda f: f, own) for name, own in _WITHOUT_SETTINGS.items()},
    "polynomial": lambda unroll=None: _polynomial,
    "integer_pow": lambda y: lambda x: x**y,
    "convert_element_type": lambda new_dtype: lambda x: _converted(x, new_dtype),
    "bitcast_convert_type": lambda new_dtype: lambda x: x.view(new_dtype),
    "broadcast_in_dim": _broadcast,
    "reshape": lambda new_sizes: lambda x: x.reshape(new_sizes),
    "squeeze": lambda dimensions: lambda x: x.squeeze(dimensions),
    "transpose": lambda permutation: lambda x: x.transpose(permutation),
    "rev": lambda dimensions: lambda x: np.flip(x, dimensions),
    "concatenate": lambda dimension: lambda *parts: np.concatenate(parts, dimension),
    "stack": lambda axis: lambda *parts: np.stack(parts, axis),
    "unstack": lambda axis: lambda x: np.moveaxis(x, axis, 0),
    "split": lambda sizes, axis: lambda x: np.split(x, np.cumsum(sizes[:-1], dtype=int), axis),
    "slice": _slice,
    "pad": _pad,
    "iota": _iota,
    "dynamic_slice": windows.dynamic_slice,
    "gather": windows.gather,
    "scatter": functools.partial(windows.scatter, None),
    "scatter-add": functools.partial(windows.scatter, np.add),
    "dot_general": _product,
    "triangular_solve": _solve,
    "reduce_sum": _reduction(np.add),
    "reduce_prod": _reduction(np.multiply),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_or": _reduction(np.bitwise_or),
    "cumsum": _running(np.add),
    "cumprod": _running(np.multiply),
    "argmax": lambda axes, index_dtype: lambda x: x.argmax(*axes),
    "argmin": lambda axes, index_dtype: lambda x: x.argmin(*axes),
    "platform_index": _platform,
}
STEPS |= {f"quick_{name}": STEPS[name] for name in ("concatenate", "stack")}
