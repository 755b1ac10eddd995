"""Compiled functions that go to another process as the arguments that made them."""

import functools
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle
import jax
import numpy as np

from moped_jax.backend.floats import float_type

NamedFunctions = dict[str, Callable[[Any], Any]]


class Made(NamedTuple):
    functions: NamedFunctions
    labels: tuple[str, ...]
    probe: Callable[[], Any]
    """It gives a few values, by which to see that the functions were made again as they were."""


class Portable:
    """One of the functions. After a pickle, it is made anew when it is first called."""

    def __init__(self, name: str, recipe: Callable[[], bytes], function: Any = None):
        self.__name__, self._recipe, self._function = name, recipe, function

    def __call__(self, vector: Any) -> Any:
        if self._function is None:  # not while unpickling, where an error would hang a pool
            self._function = _remade(self._recipe())[self.__name__]
        return self._function(vector)

    def __reduce__(self) -> tuple[Any, ...]:
        return Portable, (self.__name__, functools.partial(bytes, self._recipe()))

    def __deepcopy__(self, memo: Any = None) -> "Portable":
        return self  # it never changes

    __copy__ = __deepcopy__


def portable(made: Made, make: Callable[[], Made]) -> NamedFunctions:
    """The same functions, which pickle where ``make``, which makes them again, does."""
    is_double = float_type() == np.float64

    @functools.cache
    def recipe() -> bytes:
        try:
            maker = cloudpickle.dumps(make)
        except (TypeError, AttributeError, ValueError, pickle.PicklingError) as error:
            raise pickle.PicklingError(
                f"These functions pickle only if their model does, and it does not ({error}). "
                "Call `sampler_functions` in each process instead."
            ) from error
        with jax.enable_x64(is_double):
            return pickle.dumps((is_double, np.asarray(made.probe()), maker))

    return {name: Portable(name, recipe, function) for name, function in made.functions.items()}


@functools.lru_cache(8)  # a pool sends the function again with every task
def _remade(recipe: bytes) -> NamedFunctions:
    is_double, expected, maker = pickle.loads(recipe)
    with jax.enable_x64(is_double):
        made = pickle.loads(maker)()
        found = np.asarray(made.probe())
    if not np.allclose(found, expected, np.finfo(found.dtype).eps ** 0.5, equal_nan=True):
        raise RuntimeError(
            "The model gives other values here than when `sampler_functions` was called. It reads "
            "a variable that has changed since, or that differs in this process."
        )

    def in_own_precision(function: Any, vector: Any) -> Any:
        if (float_type() == np.float64) == is_double:
            return function(vector)
        with jax.enable_x64(is_double):
            return np.asarray(function(vector))[()]  # as this process's JAX would round it

    return {name: functools.partial(in_own_precision, own) for name, own in made.functions.items()}
