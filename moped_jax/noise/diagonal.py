"""Noise that is independent from one data point to the next."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.tracers import is_traced
from moped_jax.base.inputs import Shape, as_array
from moped_jax.base.ragged import Pieces, in_pieces, is_listed, without_mask
from moped_jax.noise.base import Noise
from moped_jax.noise.checks import as_indices, as_positive_vector, as_reals, check_range
from moped_jax.noise.given_units import keep_unit, units_of, with_units


class DiagonalNoise(Noise):
    """Independent Gaussian noise, from either ``sigma`` or ``variance``, with the data's shape.

    With the axes of a batch in front, it gives each row errors of its own. For a ``Catalogue`` it
    may also be masked, mapped from a file, or a list of arrays of different lengths.

    Examples:
        >>> noise = mj.DiagonalNoise(sigma=np.full(20, 0.3))
        >>> noise.sample(jax.random.key(0), (5,)).shape
        (5, 20)
    """

    sigma: Array
    """Flat. It is left in NumPy, unchecked, where only a catalogue could use it as it stands."""
    given_shape: Shape | None = eqx.field(static=True, default=None)
    lengths: tuple[int, ...] | None = eqx.field(static=True, default=None)
    """Of the arrays, if it was given as a list and they differ."""

    def __init__(self, *, sigma: Any = None, variance: Any = None) -> None:
        if (sigma is None) == (variance is None):
            raise TypeError("Give exactly one of `sigma` (standard deviations) and `variance`.")
        argument, given = ("sigma", sigma) if variance is None else ("variance", variance)
        if isinstance(given := in_pieces(given, argument), Pieces):
            self.lengths, given = tuple(given.lengths.tolist()), given.values
        has_rows = getattr(given, "ndim", 0) > 1 or is_listed(given)
        is_deferred = self.lengths is not None or (has_rows and len(given) > 1)
        may_be_masked = is_deferred and not isinstance(given, list)
        values, mask = without_mask(given) if may_be_masked else (given, None)
        values = keep_unit(self, values, argument)
        if (
            is_deferred
            and not is_traced(values)
            and (self.lengths or _has_rows_amiss(values, mask))
        ):
            values = np.asanyarray(values)
            self.given_shape = None if self.lengths else values.shape
            with np.errstate(invalid="ignore"):
                values = values if variance is None else values**0.5
            held: Any = values if mask is None else np.ma.array(values, mask=mask)
            self.sigma = held.reshape(-1)
            return
        given = as_reals(values, argument)
        self.given_shape = given.shape if given.ndim > 1 else None
        given = as_positive_vector(given.ravel() if given.ndim > 1 else given, argument)
        sigma = given if variance is None else given**0.5
        check_range(sigma, argument)
        self.sigma = as_array(sigma, argument)

    def for_one_data_set(self) -> "DiagonalNoise":
        if self.lengths is not None:
            raise ValueError("`sigma` has rows of different lengths, which need a Catalogue.")
        if self.given_shape is None or not isinstance(self.sigma, np.ndarray):
            return self
        sigma = as_positive_vector(self.sigma, "sigma").reshape(self.given_shape)
        return with_units(DiagonalNoise(sigma=sigma), units_of(self))

    @property
    def size(self) -> int:
        return self.sigma.shape[-1]

    @property
    def image_shape(self) -> Shape | None:
        return self.given_shape

    def whiten(self, vector: Array) -> Array:
        return vector / self.sigma

    def colour(self, vector: Array) -> Array:
        return vector * self.sigma

    def log_determinant(self) -> Array:
        return 2 * jnp.log(self.sigma).sum()

    def select(self, rows: Any) -> "DiagonalNoise":
        """The noise of ``data[rows]``, for a boolean mask, indices or a slice."""
        if self.given_shape is not None and np.shape(rows) == self.given_shape:
            rows = np.ravel(rows)
        sigma = as_reals(self.sigma, "sigma")[as_indices(rows, self.size)]
        return with_units(DiagonalNoise(sigma=sigma), units_of(self))


def _has_rows_amiss(values: Any, mask: np.ndarray | None) -> bool:
    """Whether some rows would pass the checks and others not, or a file would have to be read."""
    if mask is not None or isinstance(values, np.memmap):
        return True
    if (array := np.asarray(values)).dtype.kind not in "fiu":
        return False
    is_sound = (array > 0) & (array < np.inf)
    return bool(is_sound.any() and not is_sound.all())
