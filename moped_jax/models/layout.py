"""Data in their own form: images, complex numbers and dicts of data sets.

They become one real vector at the door, and nothing further in knows. The data sets lie in the
order of their names, each row by row, with its imaginary parts after its real ones.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.floats import float_type
from moped_jax.backend.programs.operands import checked
from moped_jax.backend.tracers import is_traced
from moped_jax.base.inputs import Shape, as_array, bare
from moped_jax.noise.base import Noise, as_noise
from moped_jax.noise.block import BlockNoise
from moped_jax.noise.given_units import bare_data

Parts = dict[str | None, Array]
"""Arrays by the name of their data set. Data that are no dict have the name None."""


class Part(NamedTuple):
    name: str | None
    shape: Shape
    is_complex: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (1 + self.is_complex)

    def label(self, argument: str) -> str:
        return f"`{argument}`" if self.name is None else f"`{argument}[{self.name!r}]`"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """The form of one data set, or of one dict of them."""

    parts: tuple[Part, ...]

    @staticmethod
    def vector(size: int) -> "Layout":
        return Layout((Part(None, (size,)),))

    @staticmethod
    def of(value: Any) -> "Layout":
        """That of an array or a dict of arrays, which may be only shapes."""
        pairs = by_name(value).items()
        return Layout(tuple(Part(k, tuple(x.shape), x.dtype.kind == "c") for k, x in pairs))

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def shape(self) -> Any:
        """As a user would write it: a shape, or a dict of them."""
        return unnamed({part.name: part.shape for part in self.parts})

    @property
    def is_vector(self) -> bool:
        return self == Layout.vector(self.size)

    def flat(
        self, value: Any, subject: str, meaning: str = "one value for each data point"
    ) -> Array:
        """The vector of what a user's function returns."""
        if (own := Layout.of(parts := arrays_by_name(value))).shape != self.shape:
            raise ValueError(
                f"{subject} returns shape {own.shape}, but must return shape {self.shape}, "
                f"{meaning}."
            )
        return self._joined(parts, (), f"{subject} returns complex numbers, but the data are real.")

    def rows(self, parts: Parts) -> Array:
        """Data as ``(..., n)``. Any axes in front of those of one data set are a batch."""
        if list(parts) != [part.name for part in self.parts]:
            own, wanted = (_described(names) for names in (parts, [p.name for p in self.parts]))
            raise ValueError(f"`data` is {own}, but the models describe {wanted}.")
        batches = {}
        for part in self.parts:
            shape = parts[part.name].shape
            batches[part.name] = shape[: max(len(shape) - len(part.shape), 0)]
            if batches[part.name] + part.shape != shape:
                raise ValueError(
                    f"{part.label('data')} has shape {shape}, but one data set has shape "
                    f"{part.shape}. The axes of a batch go in front of that."
                )
        if len(set(batches.values())) > 1:
            raise ValueError(f"The entries of `data` must be batches of one shape, not {batches}.")
        return self._joined(
            parts, batches[self.parts[0].name], "`data` must be real, as it was before."
        )

    def _joined(self, parts: Parts, batch: Shape, if_complex: str) -> Array:
        pieces = []
        for part in self.parts:
            array = parts[part.name]
            if jnp.iscomplexobj(array) and not part.is_complex:
                raise TypeError(if_complex)
            array = array if len(part.shape) == 1 else array.reshape(*batch, math.prod(part.shape))
            pieces += [array.real, array.imag] if part.is_complex else [array]
        joined = pieces[0] if len(pieces) == 1 else jnp.concatenate(pieces, -1)
        return joined if joined.dtype == float_type() else joined.astype(float_type())

    def shaped(self, rows: Array) -> Any:
        """Undo ``flat`` or ``rows``."""
        if self.is_vector:
            return rows
        parts, start = {}, 0
        for part in self.parts:
            own, start = rows[..., start : start + part.size], start + part.size
            own = jax.lax.complex(*jnp.split(own, 2, -1)) if part.is_complex else own
            parts[part.name] = own.reshape(rows.shape[:-1] + part.shape)
        return unnamed(parts)

    def flat_noise(self, noise: Any) -> Noise:
        """The noise of the vector. For complex data, that given is of each part, or of both."""
        blocks = []
        for part, own in zip(
            self.parts, noise_by_name(noise, [p.name for p in self.parts]).values(), strict=True
        ):
            copies = 2 if part.is_complex and 2 * own.size == part.size else 1
            if not self.is_vector and (
                copies * own.size != part.size or own.image_shape not in (None, part.shape)
            ):
                raise ValueError(
                    f"{part.label('noise')} describes shape {own.image_shape or (own.size,)}, "
                    f"but one data set has shape {part.shape}."
                )
            blocks += [own] * copies
        return blocks[0] if len(blocks) == 1 else BlockNoise(blocks)


def by_name(value: Any) -> dict[Any, Any]:
    if not isinstance(value, Mapping):
        return {None: value}
    if list(value) != [None] and not (value and all(isinstance(name, str) for name in value)):
        raise TypeError(f"A dict of data sets needs names that are strings, got {list(value)}.")
    return dict(sorted(value.items()))


def arrays_by_name(value: Any) -> Parts:
    """What a user's function returns or is given, in JAX."""
    return {name: jnp.asarray(checked(x)) for name, x in by_name(value).items()}


def noise_by_name(noise: Any, names: list[str | None]) -> dict[str | None, Noise]:
    noises = by_name(noise)
    if noise is not None and list(noises) != names:
        raise ValueError(
            f"`noise` is {_described(noises)}, but must be {_described(names)}, like the data."
        )
    return {name: as_noise(own) for name, own in noises.items()}


def as_parts(data: Any, noise: Any) -> Parts:
    """Checked arrays, whose units are those of their noise. Without one, no unit is looked at."""
    parts: Parts = {}
    noises = {} if noise is None else noise_by_name(noise, list(by_name(data)))
    for name, value in by_name(data).items():
        argument = "data" if name is None else f"data[{name!r}]"
        parts[name] = as_real_or_complex(bare_data(value, noises.get(name), argument), argument)
    return parts


def as_rows(data: Any, layout: Layout, noise: Noise | None = None) -> Array:
    """Data as ``(..., n)`` for a compression, which warns of any unit that it cannot check."""
    if noise is not None and not isinstance(data, Mapping):
        data = bare_data(data, noise)
    parts = {name: as_real_or_complex(value, "data") for name, value in by_name(data).items()}
    if None in parts and layout.is_vector and parts[None].shape[-1:] != (layout.size,):
        raise ValueError(
            f"`data` has shape {parts[None].shape}, but its last axis must hold the {layout.size} "
            "points that this compression was made for."
        )
    return layout.rows(parts)


def as_real_or_complex(value: Any, argument: str) -> Array:
    value = bare(value, argument)
    with contextlib.suppress(TypeError, ValueError):  # which `as_array` puts in better words
        value = jnp.asarray(value) if is_traced(value) else value
        value = value if isinstance(value, jax.Array) or value is None else np.asarray(value)
    if getattr(getattr(value, "dtype", None), "kind", None) != "c":
        return as_array(value, argument)
    return jax.lax.complex(as_array(value.real, argument), as_array(value.imag, argument))


def unnamed(parts: Mapping[Any, Any]) -> Any:
    """Undo ``by_name``: the dict of several data sets, or the one entry of a lone one."""
    return parts.get(None, parts)


def _described(names: Iterable[str | None]) -> str:
    return "no dict" if None in (names := list(names)) else f"a dict of {names}"
