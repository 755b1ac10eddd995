"""Many targets of one form, and the two programs that evaluate any of them."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import Prepared, compile_ahead
from moped_jax.backend.devices import on_cpu
from moped_jax.backend.floats import float_type
from moped_jax.backend.programs.marks import calls_lapack, marked
from moped_jax.backend.programs.sines import with_quick_sines
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base.chunks import bounded_map, chunks_of, in_turn
from moped_jax.base.memory import room_for
from moped_jax.base.progress import Clock
from moped_jax.engine.evaluator import HostEvaluator, expansion
from moped_jax.engine.target import Target

_Item = TypeVar("_Item")
TILE = 128
"""Each row is evaluated at a multiple of so many points."""
_TILES = 16


class Stack(eqx.Module, Generic[_Item]):
    """Pytrees of one form. What they share is held once."""

    whole: _Item
    varies: tuple[bool, ...] = eqx.field(static=True)
    """Which leaves of ``whole`` have an axis of rows in front."""

    def __getitem__(self, row: Any) -> _Item:
        leaves, structure = jax.tree.flatten(self.whole)
        pairs = zip(leaves, self.varies, strict=True)
        return jax.tree.unflatten(structure, [x[row] if varies else x for x, varies in pairs])

    def part(self, pick: Callable[[_Item], Any]) -> "Stack[Any]":
        """What ``pick`` makes of each. It may only rearrange their arrays and add others."""
        flags = jax.tree.unflatten(jax.tree.structure(self.whole), self.varies)
        return Stack(pick(self.whole), tuple(x is True for x in jax.tree.leaves(pick(flags))))


class StackEvaluator:
    """NumPy goes in and comes out. ``rows`` says which target each line of positions belongs to."""

    def __init__(self, targets: Stack[Target], clock: Clock):
        self.targets, self.clock, self.first = targets, clock, targets[0]
        self.dimension, self.evaluations = self.first.dimension, 0
        # A dear model gets short calls, as the last of a climb holds only a few points.
        cost = self.first.footprint * (self.dimension + 1)
        self._climbs = min(max(room_for(32 * cost), 8), 128)
        self._programs: dict[Any, Any] = {}

    def compile_ahead(self) -> None:
        for program, size, shape in (_values, _TILES, (TILE,)), (_expansions, self._climbs, ()):
            positions = np.zeros((size, *shape, self.dimension), float_type())
            compile_ahead(program, (self.targets,), np.zeros(size, np.int32), positions)

    def log_likelihood(self, rows: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """At positions ``(rows, multiple of TILE, dimension)``."""
        return self.coming_log_likelihood(rows, positions)()

    def coming_log_likelihood(self, rows: np.ndarray, positions: np.ndarray) -> Callable[[], Any]:
        """The same, to be called for. The host can do other work while the device does this."""
        tiles = positions.shape[1] // TILE
        tiled = positions.reshape(len(rows) * tiles, TILE, self.dimension)
        self.evaluations += len(tiled) * TILE
        coming = self.begun(_values, rows.repeat(tiles), tiled, _TILES)
        return lambda: coming().reshape(len(rows), -1)

    def expansion(self, rows: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, ...]:
        """As that of an ``Evaluator``, with one position for each of the rows."""
        self.evaluations += len(rows) * (self.dimension + 1)
        both = self.begun(_expansions, rows, positions, self._climbs)()
        return both[:, 0, 0], both[:, 0, 1:], both[:, 1:, 1:]

    def of_row(self, row: int, tile: int) -> HostEvaluator:
        return _OneRow(self, row, tile)

    def begun(self, program: Any, rows: np.ndarray, positions: np.ndarray, size: int) -> Any:
        if program not in self._programs:
            self._programs[program] = Prepared(program, self.targets)
        arrays = rows.astype(np.int32), positions.astype(float_type(), copy=False)
        parts = [self._programs[program](*chunk) for chunk in chunks_of(arrays, size, least=size)]
        return lambda: np.concatenate(parts, dtype=float)[: len(rows)]


class _OneRow(HostEvaluator):
    """For the stages, which then need no programs of their own."""

    def __init__(self, stack: StackEvaluator, row: int, tile: int):
        self._stack, self._row = stack, np.array([row])
        super().__init__(stack.targets[row], stack.clock, tile)

    def coming_log_likelihood(self, positions: Any) -> Callable[[], Any]:
        count = len(positions)
        padded = positions[np.minimum(np.arange(-(-count // TILE) * TILE), count - 1)]
        coming = self._stack.coming_log_likelihood(self._row, padded[None])
        return lambda: coming()[0, :count]

    def expansion(self, positions: Any) -> Any:
        self.expansions += 1
        return self._stack.expansion(self._row.repeat(len(positions)), positions)


@with_quick_sines
def _values(targets: Stack[Target], rows: Array, positions: Array) -> Array:
    def one(row: Array, own: Array) -> Array:
        target = targets[row]
        return target.map(target.log_likelihood, own, _TILES)

    return jax.vmap(one)(rows, positions)


@with_quick_sines
def _expansions(targets: Stack[Target], rows: Array, positions: Array) -> Array:
    def one(pair: tuple[Array, Array]) -> Array:
        value, gradient, curvature = expansion(targets[pair[0]], pair[1])
        return jnp.block([[value, gradient], [gradient[:, None], curvature]])

    if on_cpu() and _factors_a_matrix(targets):
        return in_turn(one, (rows, positions))
    return bounded_map(one, (rows, positions), targets[0].footprint * (positions.shape[1] + 1))


def _factors_a_matrix(tree: Any) -> bool:
    leaves = jax.tree.leaves(tree, is_leaf=lambda leaf: isinstance(leaf, Snapshot))
    functions = [leaf for leaf in leaves if isinstance(leaf, Snapshot)]
    return any(marked(own, calls_lapack) for own in functions)
