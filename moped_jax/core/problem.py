"""The first step of every entry point: check what the user passed, and trace the models."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.base.inputs import Parameters
from moped_jax.compression.base import BaseCompression
from moped_jax.compression.hardening import HardenedScore
from moped_jax.compression.linear import Compression
from moped_jax.compression.moped import compress
from moped_jax.compression.score import scores_at
from moped_jax.compression.views import Unchanged, View, Whitened
from moped_jax.core.data import CompressedData, Data, FullData
from moped_jax.engine.target import Target
from moped_jax.integrators.base import Integrator
from moped_jax.models.data_shapes import as_vectors, shared_layout
from moped_jax.models.emulated import Inaccuracy
from moped_jax.models.factor import with_factor
from moped_jax.models.layout import Layout, as_parts
from moped_jax.models.named import AnyModel, Models, admitted, as_named
from moped_jax.models.traced import TracedModel
from moped_jax.noise.base import Noise, as_noise
from moped_jax.priors.entries import template_of

MODES = ("auto", "moped", "score", "none")
_MOST_PARAMETERS = 20_000
"""Sobol sequences end soon after, at 21,201 dimensions."""


@dataclasses.dataclass(frozen=True)
class Problem:
    given: dict[str, AnyModel]
    """The models as written, but with their noise inside unless ``has_means``."""
    models: dict[str, TracedModel]
    data: Data
    layout: Layout
    """The form in which the user has the data. Here they are vectors."""
    noise: Noise | None
    """None unless the models are means, and the full data and their noise are at hand."""
    has_means: bool
    """Whether the models are means with Gaussian noise, rather than likelihoods."""
    mode: str
    """One of ``MODES``, or ``"given"`` for a compression that the user passed."""
    compression: BaseCompression | None = None
    """The user's, or the paper's once ``compressed`` has made it."""

    @property
    def is_batch(self) -> bool:
        return self.data.indices is not None

    @property
    def checks_scores(self) -> bool:
        """Whether scores give way to the full likelihood where they fail."""
        return self.is_batch and self.mode == "auto" and not self.has_means

    @property
    def whitening_cost(self) -> int:
        """About how many multiplications it takes for one data set: the numbers in the noise."""
        return sum(jnp.size(leaf) for leaf in jax.tree.leaves(self.noise))

    def frozen(self) -> "Problem":
        """Safe from later changes to the user's functions."""
        given = {name: model.frozen(self.models[name]) for name, model in self.given.items()}
        return dataclasses.replace(self, given=given)

    def with_fiducials(self, fiducials: Mapping[str, Parameters]) -> "Problem":
        given, models = dict(self.given), dict(self.models)
        for name, fiducial in fiducials.items():
            given[name] = given[name].with_fiducial(fiducial)
            models[name] = dataclasses.replace(models[name], fiducial=fiducial)
        return dataclasses.replace(self, given=given, models=models)

    def compressed(self) -> "Problem":
        """With the paper's compression, at the fiducials."""
        made: BaseCompression
        if self.has_means:
            made = compress(self.models, as_noise(self.noise), self.layout)
        else:
            made = scores_at(self.given, self.data.first, may_be_impossible=self.checks_scores)
            made = dataclasses.replace(made, form=self.layout)
        return dataclasses.replace(self, compression=made)

    def full_view(self) -> View:
        if not self.has_means:
            return Unchanged()
        return Whitened(as_noise(self.noise), jax.lax.stop_gradient(self.data.first))

    def target(self, name: str, view: View, observed: Array) -> Target:
        """What an integrator is given."""
        model = self.models[name]
        likelihood = with_factor(view.likelihood(name, model), model.factor)
        return Target(likelihood, model.prior, observed, model.fiducial)

    def expected(self, name: str) -> Any:
        """From the free parameters to the mean as a vector, with its noise or None for counts.

        It is None for a likelihood that states no mean. The problem must be ``frozen``.
        """
        if self.has_means:
            return Partial(_with_noise, self.models[name].function, self.noise)
        return getattr(self.given[name], "expected", None)

    def inaccuracy(self, name: str) -> Inaccuracy | None:
        """None unless the model holds an emulator."""
        if (model := self.models[name]).moved is None:
            return None
        if not self.has_means:
            return Inaccuracy(model.moved, model.prior, None, self.data.first)
        if self.noise is not None:
            return Inaccuracy(model.moved, model.prior, self.noise.whiten, None)
        assert isinstance(self.compression, Compression)
        whiten = Partial(jnp.matmul, self.compression.weights)
        return Inaccuracy(model.moved, model.prior, whiten, None)


@own_arithmetic()
def as_problem(
    models: Models,
    data: Any,
    noise: Any,
    compression: BaseCompression | str | None = "none",
    modes: Sequence[str | None] = MODES,
    any_size: bool = False,
) -> Problem:
    """``compression`` is an object, or one of ``modes``. Only other samplers take ``any_size``."""
    written = as_named(models)
    if type(data).__name__ == "Catalogue":
        raise TypeError("Only `compare` and `evidence` take a Catalogue. Pass one object's data.")
    for name, model in () if any_size else written.items():
        _check_size(name, model)
    mode, own = _as_mode(compression, modes)
    has_means = _has_means(written, noise, mode, own)
    held: Data
    if data is None and isinstance(own, Compression):
        if own.observed is None or noise is not None:
            raise ValueError(
                "`data` is missing. It can be left out, together with `noise`, only for a "
                "compression that carries its own (see `with_data`)."
            )
        held, layout = CompressedData(own), own.layout
    else:
        if own is None and has_means and noise is None:
            as_noise(noise)
        layout, rows = _flattened(written, admitted(written, data), noise, own)
        held, noise = FullData(rows), None if noise is None else layout.flat_noise(noise)
        for name, model in written.items() if layout.is_vector else ():
            model.check_batch(name, rows.shape)

    given = {k: m if has_means else m.as_likelihood(noise, layout) for k, m in written.items()}
    if own is not None and data is not None:
        own = own.adapted(given, noise)
        noise = own.projection.noise if isinstance(own, Compression) else noise
    seen = layout if has_means else Layout.vector(layout.size)
    traced = {name: model.traced(name, seen) for name, model in given.items()}
    return Problem(given, traced, held, layout, noise if has_means else None, has_means, mode, own)


def _with_noise(mean: Any, noise: Noise | None, parameters: Parameters) -> tuple[Array, Any]:
    return mean(parameters), noise


def _check_size(name: str, model: AnyModel) -> None:
    size = sum(math.prod(own.shape) for own in template_of(model.entries).values())
    if size > _MOST_PARAMETERS:
        raise ValueError(
            f"{name!r} has {size:,} parameters, and the limit is {_MOST_PARAMETERS:,}: a fit or an "
            "integral holds many matrices with a row and a column for each. Integrate linear ones "
            "out by putting them in the noise, as with LowRankNoise, or fix some."
        )


def _flattened(
    models: dict[str, AnyModel], data: Any, noise: Any, own: BaseCompression | None
) -> tuple[Layout, Array]:
    if own is not None and noise is None:
        return own.layout, own.rows(data)
    parts = as_parts(data, noise)
    layout = shared_layout(models, parts, noise)
    if own is not None and not own.layout.is_vector and own.layout != layout:
        raise ValueError(
            f"The compression was made for data of shape {own.layout.shape}, not {layout.shape}."
        )
    # Where nothing says what one data set is, a third axis is more likely an image than a batch.
    is_stated = any(model.has_mean or model.layout(name) for name, model in models.items())
    return layout, as_vectors(parts, layout, None if is_stated else 1)


def as_method(method: Any) -> Integrator | None:
    """An integrator, or None for ``"auto"``."""
    if isinstance(method, Integrator):
        return method
    if isinstance(method, str) and method == "auto":
        return None
    raise TypeError(
        f"`method` must be 'auto' or an integrator such as Importance() or Nested(), with its "
        f"brackets; got {method!r}."
    )


def _as_mode(compression: Any, modes: Sequence[str | None]) -> tuple[str, BaseCompression | None]:
    if isinstance(compression, BaseCompression):
        return "given", compression
    if isinstance(compression, HardenedScore):
        raise TypeError(
            "Hardened summaries drop what the data say about the nuisance parameters, which the "
            "evidence needs. Pass the ScoreCompression from before `harden`."
        )
    if not (isinstance(compression, str | None) and compression in modes):
        raise ValueError(
            f"`compression` must be one of {list(modes)}, or what `moped`, `score` or `load` "
            f"returned; got {compression!r}."
        )
    return compression or "none", None


def _has_means(
    models: dict[str, AnyModel], noise: Any, mode: str, own: BaseCompression | None
) -> bool:
    likelihoods = [name for name, model in models.items() if not model.has_mean]
    if noise is not None and len(likelihoods) == len(models):
        raise ValueError("A LikelihoodModel holds its own noise, so `noise` would be ignored.")
    if likelihoods and (mode == "moped" if own is None else own.needs_means):
        raise ValueError(
            f"MOPED needs a mean, but {likelihoods[0]!r} is a LikelihoodModel. Use "
            "compression='score' or 'auto'."
        )
    return not likelihoods and (mode != "score" if own is None else own.needs_means)
