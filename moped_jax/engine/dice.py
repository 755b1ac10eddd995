"""Random numbers that are the same in NumPy and in JAX, and that take no time to compile."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from moped_jax.base.qmc import unit_points
from moped_jax.engine.arrays import evenly_by_weight, namespace, normals_from


class Dice(NamedTuple):
    """Like a key, it is used for one draw. Its numbers are hashes of the seed and their place."""

    seed: Any

    @staticmethod
    def of(key: Array, xp: Any) -> "Dice":
        dice = Dice(xp.zeros((), np.uint32))
        for word in xp.asarray(jax.random.key_data(key)):
            dice = dice.child(word)
        return dice

    @np.errstate(over="ignore")
    def child(self, number: Any) -> "Dice":
        number = namespace(number).asarray(number).astype(np.uint32)
        return Dice(_scrambled(_scrambled(number + np.uint32(0x9E3779B9)) ^ self.seed))

    def split(self, count: int) -> list["Dice"]:
        return [self.child(2**31 + number) for number in range(count)]

    def bits(self, *shape: int) -> Any:
        places = namespace(self.seed).arange(math.prod(shape), dtype=np.uint32)
        return self.child(places.reshape(shape)).seed

    def uniform(self, *shape: int) -> Any:
        return ((self.bits(*shape) >> 9).astype(float) + 0.5) * 2.0**-23

    def normal(self, *shape: int) -> Any:
        return normals_from(self.uniform(*shape))

    def below(self, limit: Any, *shape: int) -> Any:
        return (self.bits(*shape) >> 1).astype(int) % limit

    def choice(self, options: Any, *shape: int) -> Any:
        return namespace(self.seed).asarray(options)[self.below(len(options), *shape)]

    def cube(self, size: int, dimension: int, block: Any = 0, blocks: int = 1) -> Any:
        """Quasi-random points. Later blocks fill the gaps of earlier ones."""
        return unit_points(self.bits(dimension), size, block, blocks)

    def by_weight(self, log_weights: Any, count: int) -> Any:
        return evenly_by_weight(log_weights, count, self.uniform())


def _scrambled(x: Any) -> Any:
    """The last step of the hash MurmurHash3, after which each bit depends on all the others."""
    x = (x ^ x >> 16) * np.uint32(0x85EBCA6B)
    x = (x ^ x >> 13) * np.uint32(0xC2B2AE35)
    return x ^ x >> 16
