"""Noise of independent data sets, laid end to end."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.noise.base import Noise
from moped_jax.noise.checks import as_indices
from moped_jax.noise.given_units import units_of, with_units


class BlockNoise(Noise):
    """A block-diagonal covariance: ``blocks`` holds the noise of each part of the data in turn."""

    blocks: tuple[Noise, ...]

    def __init__(self, blocks: Sequence[Noise]) -> None:
        if not isinstance(blocks, Sequence) or not blocks:
            raise TypeError("`blocks` must be a list of at least one noise, in the data's order.")
        for index, block in enumerate(blocks):
            if not isinstance(block, Noise):
                raise TypeError(
                    f"`blocks[{index}]` must be a Noise, got {type(block).__name__}. "
                    "Wrap a covariance matrix in DenseNoise."
                )
            if block.simulations is not None:
                raise ValueError(
                    f"`blocks[{index}]` has a Sellentin-Heavens likelihood, which is not Gaussian "
                    'and so cannot be a block of one covariance. Give it likelihood="hartlap".'
                )
        self.blocks = tuple(blocks)
        with_units(self, (unit for block in blocks for unit in units_of(block)))

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def spare_simulations(self) -> float:
        """As many as would give the same scatter."""
        scatter = sum(block.size**2 / block.spare_simulations for block in self.blocks)
        return self.size**2 / scatter if scatter else math.inf

    def whiten(self, vector: Array) -> Array:
        return jnp.concatenate([block.whiten(part) for block, part in self._parts(vector)])

    def colour(self, vector: Array) -> Array:
        return jnp.concatenate([block.colour(part) for block, part in self._parts(vector)])

    def log_determinant(self) -> Array:
        return jnp.stack([block.log_determinant() for block in self.blocks]).sum()

    def select(self, rows: Any) -> "BlockNoise":
        """The noise of ``data[rows]``. The rows kept from one block must stay together."""
        indices, starts = as_indices(rows, self.size), self._starts()
        owners = np.searchsorted(starts, indices, side="right") - 1
        order = owners[np.flatnonzero(np.diff(owners, prepend=-1))]
        if len(order) > len(set(order)):
            raise ValueError(
                "`rows` interleaves different blocks, so the result is not block diagonal. "
                "Sort the rows, and the data with them."
            )
        kept = []
        for owner in order:
            block, within = self.blocks[owner], indices[owners == owner] - starts[owner]
            if np.array_equal(within, np.arange(block.size)):
                kept.append(block)
            elif hasattr(block, "select"):
                kept.append(block.select(within))
            else:
                raise ValueError(
                    f"`rows` cuts or reorders block {owner}, but {type(block).__name__} has no "
                    "`select`. Keep or drop that block whole."
                )
        return BlockNoise(kept)

    def _starts(self) -> np.ndarray:
        return np.cumsum([0, *(block.size for block in self.blocks[:-1])])

    def _parts(self, vector: Array) -> Iterator[tuple[Noise, Array]]:
        return zip(self.blocks, jnp.split(vector, self._starts()[1:]), strict=True)
