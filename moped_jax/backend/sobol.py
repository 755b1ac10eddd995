"""The direction numbers of Sobol's sequence, from SciPy's own table (Joe & Kuo 2008).

Importing ``scipy.stats`` would take a quarter of a first comparison's time, so its file is read.
"""

import functools
from pathlib import Path

import numpy as np
import scipy

BITS = 32
_FILE = Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz"


def direction_numbers(dimension: int, count: int) -> np.ndarray:
    """``(count, dimension)``: what each bit of a point's Gray code flips in its coordinates."""
    try:
        polynomials, starts = _table()
        pairs = [(int(polynomials[i]), starts[i].tolist()) for i in range(dimension)]
    except (OSError, LookupError):
        return _from_the_sequence(dimension, count)
    numbers = np.array([_continued(*pair, count) for pair in pairs], np.uint32)
    return (numbers.reshape(dimension, count) << (BITS - 1 - np.arange(count, dtype=np.uint32))).T


@functools.cache
def _table() -> tuple[np.ndarray, np.ndarray]:
    with np.load(_FILE) as table:
        return table["poly"], table["vinit"]


def _continued(polynomial: int, starts: list[int], count: int) -> list[int]:
    degree = polynomial.bit_length() - 1
    numbers = starts[:degree] if degree else [1] * count
    while len(numbers) < count:
        new = numbers[-degree]
        for lag in range(1, degree + 1):
            new ^= (polynomial >> (degree - lag) & 1) * numbers[-lag] << lag
        numbers.append(new)
    return numbers[:count]


def _from_the_sequence(dimension: int, count: int) -> np.ndarray:
    from scipy.stats import qmc

    points = qmc.Sobol(dimension, scramble=False, bits=BITS).random_base2(count)
    return (points[2 ** np.arange(1, count + 1) - 1] * 2.0**BITS).astype(np.uint32)
