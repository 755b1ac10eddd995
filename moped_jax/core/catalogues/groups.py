"""Sort a catalogue's objects into a few groups, each of which one compiled program serves.

Objects are padded to their group's length. A function might notice that, as one that averages its
covariates would. So padding is tried against the real thing. If it fails, each length stands alone.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.backend.programs.dependence import dependence
from moped_jax.backend.programs.recordings import Recording
from moped_jax.backend.tracers import is_traced, values_of
from moped_jax.base.memory import room_for
from moped_jax.core.catalogues.catalogue import Catalogue, readings_of
from moped_jax.core.catalogues.contents import Contents
from moped_jax.core.catalogues.objects import (
    Treatment,
    arrays_of,
    builder_for,
    posed,
)
from moped_jax.models.covariates import can_mask
from moped_jax.models.named import AnyModel
from moped_jax.priors.bounds import bounds_of
from moped_jax.priors.record import described

_WORTH_A_GROUP = 50_000
"""So many points of padding take about as long as a further group does to compile."""
_HELD = 32, 1024
"""The least and the most objects in a stack."""
_TRIED, _DRAWS = 16, 32
"""The objects on which padding is tried, and the draws from the prior of each."""


class Groups:
    """Those of one model."""

    def __init__(self, contents: Contents, name: str, model: AnyModel, may_compress: bool):
        self.contents, self.name, self.model, self._may_compress = (
            contents,
            name,
            model,
            may_compress,
        )
        self.pose = functools.partial(posed, contents, model)
        self._builders: dict[Any, Recording] = {}
        self._rows = np.flatnonzero(contents.points)
        if not len(self._rows):
            raise ValueError("No object of the catalogue has a usable point.")
        self._has_masks = bool(np.any((contents.points < contents.sizes)[self._rows]))
        self.is_sound: Any = True
        """Under ``jit``, where the trial of padding cannot be acted on: whether it passed."""
        if self._has_masks and not can_mask(model):
            self._without_masked_points()
            return
        self._lay_out(is_packed=False)
        if self._has_masks and len(contents.form) == 1 and contents.has_gaps(self.used):
            try:
                self._lay_out(is_packed=True)
            except (TypeError, ValueError):  # it holds arrays of the full length
                self._lay_out(is_packed=False)

    def __call__(self, rows: np.ndarray) -> Iterator[tuple[Treatment, np.ndarray]]:
        """Each group that these objects fall in, with its members' places among them."""
        numbers = np.searchsorted(self._widths, self._counts[rows])
        for number in np.unique(numbers):
            yield self._treatment(number), np.flatnonzero(numbers == number)

    def held(self, treatment: Treatment, at_once: int, may_compress: bool = True) -> int:
        """How many of a group to stack, where so many objects of all groups come together."""
        share = next(len(own) for t, own in self(self._rows) if t == treatment) / len(self._rows)
        builder = self.builder(treatment, may_compress)
        arrays = itertools.compress(jax.tree.leaves(builder.template), builder.varies)
        numbers = sum(math.prod(x.shape) for x in arrays)
        room = room_for(max(numbers // 4, 1))
        return min(2 ** math.ceil(math.log2(max(share * at_once, _HELD[0]))), _HELD[1], room)

    def probed(self) -> np.ndarray:
        """Numbers that change with the likelihood, the prior, and what the objects share."""
        treatment, members = next(self(self._rows))
        rows = self._rows[members[np.linspace(0, len(members) - 1, _TRIED).astype(int)]]
        arrays = arrays_of(self.contents, rows, treatment)
        return np.asarray(_probed(self.builder(treatment), arrays, self._draws()))

    @functools.cached_property
    def described(self) -> tuple[dict[str, str], Any]:
        """The priors as text, and those of their bounds that all the objects share."""
        seen = []

        def look(arrays: Any) -> None:
            model = self.pose(arrays)[0]
            entries, template = model.entries, self.widest.template.target.prior.template
            text = described(entries, template, model.constraint is not None)
            seen.append((text, bounds_of(entries, template)))

        arrays = arrays_of(self.contents, self._rows[:1], self._treatment(-1))
        jax.eval_shape(look, jax.tree.map(lambda x: x[0], arrays))
        return seen[-1][0], None if is_traced(seen[-1][1]) else seen[-1][1]

    def _draws(self) -> np.ndarray:
        shape = _DRAWS, self.widest.template.target.dimension
        return np.random.default_rng(0).normal(size=shape).astype(float_type())

    def builder(self, treatment: Treatment, may_compress: bool = True) -> Recording:
        if (key := (treatment, may_compress and self._may_compress)) not in self._builders:
            one = arrays_of(self.contents, self._rows[:1], treatment)
            self._builders[key] = builder_for(self.pose, self.name, one, key[1])
        return self._builders[key]

    @property
    def widest(self) -> Recording:
        return self.builder(self._treatment(-1))

    @functools.cached_property
    def used(self) -> list[Any]:
        """The names of the objects' own covariates that the model reads."""
        arrays = arrays_of(self.contents, self._rows[:1], self._treatment(-1))
        one, position = jax.tree.map(lambda x: x[0], arrays), self._draws()[0]

        def figures(covariates: dict[int, Array]) -> dict[str, Any]:
            own = self.widest(one | {"covariates": list(covariates.values())})
            values = own.target.prior.with_derived(position)
            return {"": (own.target.log_likelihood(position), own.constant, values)}

        read = dependence(figures, dict(enumerate(one["covariates"])))[""]
        return [name for place, name in enumerate(self.contents.own_covariates) if place in read]

    @property
    def note(self) -> list[str]:
        if self._is_padded or len(self._widths) == 1:
            return []
        return [
            f"{self.name!r} was compiled for each of {len(self._widths)} lengths, which is slow, "
            "as it treats an object's points together and not one by one."
        ]

    def _treatment(self, number: int) -> Treatment:
        is_whole = self.contents.lengths is None and not self._is_packed
        is_masked = self._is_padded or (self._has_masks and not self._is_packed)
        return Treatment(
            None if is_whole else int(self._widths[number]), is_masked, self._is_packed
        )

    def _without_masked_points(self) -> None:
        try:
            if len(self.contents.form) > 1:
                raise ValueError("An image cannot do without some of its points.")
            self._lay_out(is_packed=True)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{self.name!r} fails once masked points are taken out of the data. Its "
                "`log_likelihood` must take any number of points, so pass it all that has a value "
                f"for each point as covariates, with the shape of the data. ({error})"
            ) from error

    def _lay_out(self, is_packed: bool) -> None:
        self._is_packed = is_packed
        self._counts = self.contents.points if is_packed else self.contents.sizes
        lengths, members = np.unique(self._counts[self._rows], return_counts=True)
        self._widths, self._is_padded = np.array(_widths(lengths, members)), len(lengths) > 1
        if self._is_padded and not self._pads_well():
            self._widths, self._is_padded = lengths, False
        self.widest  # noqa: B018, so that a fault of the model is raised here

    def _pads_well(self) -> bool:
        counts, padded = self._counts[self._rows], self._treatment(-1)
        cut = int(min(np.median(counts), counts.max() - 1))
        rows = self._rows[counts >= cut]
        rows = rows[np.linspace(0, len(rows) - 1, _TRIED).astype(int)]
        exact = Treatment(cut, self._has_masks and not self._is_packed, self._is_packed)
        builders = self.builder(exact, False), self.builder(padded)
        shapes = [builder.template.model.prior.shapes for builder in builders]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"The parameters of {self.name!r} must have the same shapes for every object, but "
                f"for {cut} points they have {shapes[0]}, and for {padded.width} {shapes[1]}. In a "
                "prior, take one number from a covariate, as in x['z'][0]."
            )
        arrays = [arrays_of(self.contents, rows, own, cut) for own in (exact, padded)]
        given = builders, arrays, self._draws()
        if (values := values_of(given)) is None:
            self.is_sound = _agree(*jax.lax.stop_gradient(given))
            return True
        return bool(_agree(*values))


@compiled
def _probed(builder: Recording, arrays: Any, draws: Any) -> Array:
    """ln L and the parameters, for each object at each draw."""

    def figures(own: Any) -> Array:
        made = builder(own)
        target, constant = made.whole or (made.target, made.constant)

        def at(z: Array) -> Array:
            values = map(jnp.ravel, target.prior.with_derived(z).values())
            return jnp.concatenate([target.log_likelihood(z)[None] + constant, *values])

        return target.map(at, draws)

    return jax.lax.map(figures, arrays)


@compiled
def _agree(builders: tuple[Recording, ...], arrays: list[Any], draws: Any) -> Array:
    exact, padded = (_probed(*pair, draws) for pair in zip(builders, arrays, strict=True))
    if exact.shape != padded.shape:
        return jnp.asarray(False)
    close = 1e3 * jnp.finfo(exact.dtype).eps ** (1 if exact.dtype == jnp.float32 else 0.75)
    scale = jnp.nan_to_num(jnp.abs(exact).min(1, keepdims=True), posinf=0).at[..., 0].add(100)
    return jnp.isclose(padded, exact, close, close * scale, equal_nan=True).all()


def _widths(lengths: np.ndarray, members: np.ndarray) -> list[int]:
    """Halve a group wherever that saves enough padding."""
    saved = members.cumsum() * (lengths[-1] - lengths)
    if saved.max() < _WORTH_A_GROUP:
        return [lengths[-1]]
    end = saved.argmax() + 1
    return _widths(lengths[:end], members[:end]) + _widths(lengths[end:], members[end:])


def grouped(
    catalogue: Catalogue, models: Mapping[str, AnyModel], may_compress: bool
) -> dict[str, Groups]:
    """Under the first reading of the data's axes that the models can describe."""
    faults = []
    for contents in readings_of(catalogue):
        means = [name for name, model in models.items() if model.has_mean]
        if contents.has_noise and not means:
            raise ValueError(
                "A LikelihoodModel holds its own noise, so the catalogue's would be ignored."
            )
        if means and not contents.has_noise:
            raise TypeError(
                f"{means[0]!r} is a Model, so the Catalogue needs a `noise` or a `sigma`."
            )
        declared = [own.layout(k) for k, own in models.items() if not own.has_mean]
        if (
            any(own and own.shape != contents.form for own in declared)
            and contents is not readings_of(catalogue)[-1]
        ):
            continue
        try:
            return {k: Groups(contents, k, model, may_compress) for k, model in models.items()}
        except ValueError as fault:
            faults.append(fault)
    raise faults[0]
