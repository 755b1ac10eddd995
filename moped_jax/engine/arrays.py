"""The few operations that NumPy and JAX spell differently, so that a step is written once."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax.scipy.linalg import solve_triangular

from moped_jax.backend.blas import one_blas_thread
from moped_jax.base.small_matrices import SMALL, small_inverse_lower, small_root
from moped_jax.priors.normal import normal_quantile

_State = TypeVar("_State")


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """NumPy as silent about infinities as JAX is, and on one thread."""
    with np.errstate(all="ignore"), one_blas_thread():
        yield


def namespace(*arrays: Any) -> Any:
    """``jax.numpy`` if any of these is a JAX array, and otherwise ``numpy``."""
    for x in arrays:  # the first test is far the quicker, and this is called thousands of times
        if type(x) is not np.ndarray and isinstance(x, jax.Array):
            return jnp
    return np


def repeat(count: Any, step: Callable[[Any, _State], _State], state: _State) -> _State:
    if namespace(count, *jax.tree.leaves(state)) is jnp:
        return jax.lax.fori_loop(0, count, step, state)
    for index in range(count):
        state = step(index, state)
    return state


def when(condition: Any, step: Callable[[_State], _State], state: _State) -> _State:
    """Take a step if the condition holds. Under ``vmap`` it costs nothing unless some row does."""
    if namespace(condition) is np:
        return step(state) if condition else state
    return jax.lax.while_loop(lambda s: s[0], lambda s: (False, step(s[1])), (condition, state))[1]


def computed_once(tree: _State) -> _State:
    """The same arrays, whose steps XLA would otherwise repeat in each kernel that uses them."""
    return jax.lax.optimization_barrier(tree) if namespace(*jax.tree.leaves(tree)) is jnp else tree


def select(condition: Any, chosen: _State, other: _State) -> _State:
    """``where`` over two trees. The condition has the leading axes of every leaf."""

    def one(a: Any, b: Any) -> Any:
        xp = namespace(condition, a, b)
        return xp.where(xp.asarray(condition)[(..., *[None] * (np.ndim(a) - axes))], a, b)

    axes = np.ndim(condition)
    return jax.tree.map(one, chosen, other)


def take(tree: _State, index: Any) -> _State:
    return jax.tree.map(lambda x: namespace(x, index).asarray(x)[index], tree)


def joined(*trees: _State) -> _State:
    return jax.tree.map(lambda *parts: namespace(*parts).concatenate(parts), *trees)


def put(array: Any, index: Any, values: Any) -> Any:
    """A copy with these entries of the first axis replaced. An index past the end sets nothing."""
    if namespace(array, index, values) is jnp:
        return jnp.asarray(array).at[index].set(values, mode="drop")
    padded = np.concatenate([array, array[:1]])
    padded[np.minimum(index, len(array))] = values
    return padded[:-1]


def accumulate(operation: str, array: Any, index: Any, values: Any) -> Any:
    """``"set"`` these entries, ``"add"`` to them, or keep a ``"max"``. NumPy does so in place."""
    if namespace(array, index, values) is jnp:
        return getattr(jnp.asarray(array).at[index], operation)(values)
    if operation == "set":
        array[index] = values
    else:
        (np.add if operation == "add" else np.fmax).at(array, index, values)
    return array


def largest(values: Any, count: int) -> Any:
    """Indices of the largest along the last axis, from the top down.

    They are ranked by their distance from the top in float32, for which alone XLA is quick.
    """
    xp, count = namespace(values), min(count, values.shape[-1])
    top = finite_or(values, -np.inf).max(-1, keepdims=True)
    values = xp.where(xp.isfinite(values), xp.maximum(values - top, -1e38), values).astype(
        "float32"
    )
    if xp is jnp:
        return jax.lax.top_k(values, count)[1]
    return np.argsort(-values, kind="stable")[..., :count]


def place_of_largest(scores: Any) -> Any:
    """A far quicker ``argmax``, of positive float32 along a last axis of a power of two.

    Each score takes its index as its last bits, so those that differ only there count as equal.
    """
    count, bits = scores.shape[-1], jax.lax.bitcast_convert_type(scores, np.int32)
    return (bits & -count | np.arange(count, dtype=np.int32)).max(-1) % count


def search_sorted(edges: Any, values: Any) -> Any:
    if namespace(edges, values) is np:
        return np.searchsorted(edges, values)
    if min(edges.size, values.size) <= 32:  # then this is far quicker to compile
        return jnp.sum(edges < values[..., None], -1, np.int32)
    return jnp.searchsorted(edges, values)


def log_sum_exp(values: Any, axis: int = -1) -> Any:
    xp = namespace(values)
    peak = values.max(axis, keepdims=True)
    peak = xp.where(xp.isfinite(peak), peak, 0)
    return xp.log(xp.exp(values - peak).sum(axis)) + xp.squeeze(peak, axis)


def normalised(log_weights: Any) -> Any:
    """Weights that sum to one, or to zero if there are none."""
    xp = namespace(log_weights)
    return xp.exp(xp.fmax(log_weights - log_sum_exp(log_weights)[..., None], -xp.inf))


def evenly_by_weight(log_weights: Any, count: int, offset: Any = 0.5) -> Any:
    """Indices at even steps in cumulative weight."""
    xp, totals = namespace(log_weights, offset), normalised(log_weights).cumsum()
    steps = (xp.arange(count) + offset) / count * totals[-1]
    return computed_once(xp.minimum(search_sorted(totals, steps), len(totals) - 1))


def finite_or(values: Any, other: Any) -> Any:
    xp = namespace(values, other)
    return xp.where(xp.isfinite(values), values, other)


def ndtr(z: Any) -> Any:
    return (scipy.special if namespace(z) is np else jax.scipy.special).ndtr(z)


def ndtri(u: Any) -> Any:
    return (scipy.special if namespace(u) is np else jax.scipy.special).ndtri(u)


def normals_from(cube: Any) -> Any:
    """As ``ndtri``, where float32's accuracy will do."""
    return ndtri(cube) if namespace(cube) is np else normal_quantile(cube)


def is_small_on_device(matrices: Any) -> bool:
    """Those are factored without LAPACK, so that their programs can run side by side."""
    return namespace(matrices) is jnp and 0 < matrices.shape[-1] <= SMALL


def cholesky(matrices: Any) -> Any:
    """Lower factors, which are NaN where a matrix has none."""
    if is_small_on_device(matrices):
        root = small_root(matrices)[0]
        return jnp.where(jnp.isnan(root).any((-2, -1), keepdims=True), jnp.nan, root)
    try:
        return namespace(matrices).linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return matrices * np.nan if matrices.ndim == 2 else np.stack(list(map(cholesky, matrices)))


def inverse_lower(roots: Any) -> Any:
    """The inverses of lower triangular matrices."""
    if is_small_on_device(roots):
        return small_inverse_lower(roots)
    if namespace(roots) is jnp:
        identity = jnp.broadcast_to(jnp.eye(roots.shape[-1]), roots.shape)
        return solve_triangular(roots, identity, lower=True)
    try:
        return np.linalg.inv(roots.mT).mT  # of an upper one, which takes no pivoting
    except np.linalg.LinAlgError:
        return roots * np.nan if roots.ndim == 2 else np.stack(list(map(inverse_lower, roots)))
