"""The coordinates in which a code is emulated: its inputs or their logarithms, by their widths."""

from typing import Any, NamedTuple

import numpy as np


class Axes(NamedTuple):
    """In NumPy or in JAX."""

    is_logarithmic: Any
    centre: Any
    matrix: Any

    def warped(self, inputs: Any) -> Any:
        xp = inputs.__array_namespace__()
        positive = xp.where(self.is_logarithmic, inputs, 1)
        return xp.where(self.is_logarithmic, xp.log(positive), inputs)

    def __call__(self, inputs: Any) -> Any:
        return (self.warped(inputs) - self.centre) @ self.matrix

    def around(self, inputs: np.ndarray) -> "Axes":
        return self._replace(centre=np.median(self.warped(inputs), 0))


def choose_axes(drawn: np.ndarray, known: np.ndarray, most: int) -> tuple[Axes, bool]:
    """Axes for inputs like those ``drawn`` from the prior, and whether they suit the ``known``.

    An input that is fixed here, but not in those calls, gets an axis too. Of more than ``most``
    inputs, only the leading combinations do, and then only this model's calls can be used.
    """
    low, middle, high = np.quantile(drawn, [0.02, 0.5, 0.98], axis=0)
    varies = np.ptp(drawn, axis=0) > 0
    with np.errstate(all="ignore"):
        uneven = np.abs((middle - low) / (high - low) - 0.5)
        uneven_log = np.abs(np.log(middle / low) / np.log(high / low) - 0.5)
    is_logarithmic = (drawn.min(0) > 0) & (uneven > 0.05) & (uneven_log < uneven / 2)
    axes = Axes(is_logarithmic, 0.0, np.eye(len(low))).around(drawn)
    own = axes(drawn)
    width = np.where(high > low, np.subtract(*np.quantile(own, [0.84, 0.16], axis=0)) / 2, 0)
    width = np.where(width > 0, width, own.std(0))
    with np.errstate(all="ignore"):
        others = np.abs(np.nan_to_num(axes(known), posinf=0, neginf=0)).max(0, initial=0)
    if np.count_nonzero(varies | (others > 0)) <= most:
        width = np.where(varies, width, others)
        return axes._replace(matrix=np.eye(len(low))[:, width > 0] / width[width > 0]), True
    matrix = np.eye(len(low))[:, varies] / width[varies]
    if matrix.shape[1] > most:
        _, levels, directions = np.linalg.svd(own @ matrix, full_matrices=False)
        count = min(most, np.count_nonzero(levels > 1e-5 * levels[0]))
        matrix = matrix @ directions[:count].T * len(own) ** 0.5 / levels[0]
    return axes._replace(matrix=matrix), False
