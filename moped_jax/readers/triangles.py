"""Covariances of which one triangle is given: ragged, packed, or in a half-empty square."""

from math import isqrt

import numpy as np

from moped_jax.readers.files import check_size
from moped_jax.readers.raw_matrix import RawMatrix

ROUNDING = 0.01  # the error, as a correlation, that printing three digits can cause
WHICH = 'say which it is, row by row, with packed="upper" or packed="lower"'


def from_triangle(raw: RawMatrix, packed: str | None) -> np.ndarray | None:
    """The whole matrix, or None unless the file or ``packed`` says that this is a triangle."""
    square = _square(raw)
    if ragged := _ragged(raw, packed):
        side, values = ragged
    elif square is not None and (half := filled_half(square, zeros=packed is not None)):
        side, values = half, square[_mask(len(square), half)]
    elif packed is None:
        return None
    elif square is not None and np.allclose(square, square.T, rtol=ROUNDING, atol=0):
        return square
    elif (flat := _packed(raw)) is not None:
        side, values = packed, flat
    else:
        stated = "" if raw.size is None else f" of the stated size {raw.size}"
        raise ValueError(
            f"the {len(raw.values):,} values do not make a triangle{stated}, which has "
            "n (n + 1) / 2. If the file is truncated, copy it again. If it holds more than a "
            "triangle, leave out `packed`."
        )
    if packed not in (None, side):
        raise ValueError(f'the rows are those of the {side} triangle. Pass packed="{side}".')
    return _mirrored(values, side)


def refuse_if_packed(raw: RawMatrix) -> None:
    """Name the option, where it would make sense of numbers that are no covariance without it."""
    square = _square(raw)
    if square is not None and (side := filled_half(square, zeros=True)):
        raise ValueError(
            f"the matrix is not symmetric, as only its {side} triangle is filled. If that is "
            f'half of the covariance, and not its Cholesky factor, pass packed="{side}".'
        )
    # A packed triangle is one stream of values, which only the last line may leave short.
    widths = raw.widths
    is_stream = (widths[:-1] == widths[0]).all() and widths[-1] <= widths[0]
    is_matrix = len(widths) == widths[0] > 1
    if is_stream and not is_matrix and _packed(raw) is not None:
        raise ValueError(
            f"there are as many values as a packed triangle has. If it is one, {WHICH}. "
            "Otherwise, the file is truncated: copy it again."
        )


def filled_half(square: np.ndarray, zeros: bool) -> str | None:
    """The triangle that alone has values. With ``zeros``, a zero counts as none."""
    corners = square[0, -1], square[-1, 0]
    if not any(np.isnan(corner) or (zeros and corner == 0) for corner in corners):
        return None
    empty = np.isnan(square) | (square == 0) if zeros else np.isnan(square)
    halves = [side for side in ("lower", "upper") if (empty | _mask(len(square), side)).all()]
    return halves[0] if len(halves) == 1 else None


def _square(raw: RawMatrix) -> np.ndarray | None:
    size = isqrt(len(raw.values))
    if size**2 != len(raw.values) or raw.size not in (None, size):
        return None
    return raw.values.reshape(size, size)


def _ragged(raw: RawMatrix, packed: str | None) -> tuple[str, np.ndarray] | None:
    """Rows that grow or shrink by one value show their own side."""
    widths, values = raw.widths, raw.values
    if len(widths) > 1 and abs(widths[1] - widths[0]) != 1:
        return None
    if raw.size is not None and widths[0] == 2 and widths[-1] > 1:
        if len(values) == raw.size**2 and not packed:
            return None
        # What looked like a size is the first variance.
        widths, values = np.append(1, widths), np.append(raw.size, values)
    elif raw.size not in (None, len(widths)):
        return None
    # Two such rows are as likely to be a square that was cut short.
    if len(widths) < (2 if packed else 3):
        return None
    rising = np.arange(1, len(widths) + 1)
    for side, expected in ("lower", rising), ("upper", rising[::-1]):
        if (widths == expected).all():
            return side, values
    return None


def _packed(raw: RawMatrix) -> np.ndarray | None:
    """The values, without their size, if there are as many as a triangle has."""
    values, size = raw.values, raw.size
    if not raw.text and len(raw.widths) > 1:  # unlike lines of text, these rows are meant
        return None
    if size is None and raw.text and values[0] == _side_length(len(values) - 1):
        return values[1:]  # the size shares its line with the values
    if (length := _side_length(len(values))) and size in (None, length):
        return values
    if size is not None and raw.size_may_be_value and _side_length(len(values) + 1):
        return np.append(size, values)
    return None


def _side_length(count: int) -> int | None:
    length = isqrt(2 * count)
    return length if count and length * (length + 1) == 2 * count else None


def _mask(size: int, side: str) -> np.ndarray:
    lower = np.tri(size, dtype=bool)
    return lower if side == "lower" else lower.T


def _mirrored(values: np.ndarray, side: str) -> np.ndarray:
    size = isqrt(2 * len(values))
    check_size(size)
    matrix, mask = np.empty((size, size)), _mask(size, side)
    matrix[mask] = matrix.T[mask] = values
    # Symmetry can no longer show a misreading, but a correlation beyond one does.
    scale = np.sqrt(np.abs(matrix.diagonal()))
    for i, row in enumerate(matrix):
        if (far := np.abs(row) > (1 + ROUNDING) * scale[i] * scale).any():
            raise ValueError(
                f"read as the {side} triangle, entry [{i}, {far.argmax()}] is a correlation beyond "
                "one. Check `packed`, and that the triangle includes the diagonal."
            )
    return matrix
