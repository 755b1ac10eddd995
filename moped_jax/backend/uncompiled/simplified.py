"""The steps that XLA simplifies in a way that can change more than their rounding.

A model may lean on that, and must have the same values in all its programs. So NumPy gives way.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from moped_jax.backend.internals import JaxprEqn
from moped_jax.backend.uncompiled.steps import VIEWS

Step = tuple[JaxprEqn, list[int], list[int]]
"""With the places of its operands and of its results."""


def joins_exponentials(steps: list[Step]) -> bool:
    """As in ln(exp(x)) or exp(x) exp(y), which XLA spares an overflow."""
    sizes: dict[int, int] = {}
    for equation, operands, results in steps:
        name, found = equation.primitive.name, [sizes.get(place) for place in operands]
        size = math.prod(equation.outvars[0].aval.shape) if results else 0
        if name in ("log", "pow") and found[0]:
            return True
        if name in ("mul", "div") and found[1] and found[1] in (found[0], name == "div" and size):
            return True
        if name in ("exp", "pow"):
            sizes[results[0]] = size
        elif name in VIEWS and found[0]:
            sizes[results[0]] = found[0]
    return False


def products_with_masks(steps: list[Step]) -> set[int]:
    """The places of such as ``(x > 0) * sqrt(x)``, where XLA may give zero in the place of NaN."""
    masks, products = set[int](), set[int]()
    for equation, operands, results in steps:
        name, is_passed_on = equation.primitive.name, not masks.isdisjoint(operands)
        if name == "convert_element_type":
            if is_passed_on or equation.invars[0].aval.dtype == bool:
                masks.update(results)
        elif is_passed_on and name in VIEWS:
            masks.update(results)
        elif is_passed_on and name in ("mul", "dot_general"):
            products.update(results)
    return products


def refusing_nan(product: Callable[..., Any]) -> Callable[..., Any]:
    def step(*operands: np.ndarray) -> Any:
        if np.isnan(result := product(*operands)).any():
            raise ValueError("a mask has met a number that is not finite")
        return result

    return step
