"""Check what a user passed, and settle which models, data and view an integrator will meet."""

import dataclasses
from typing import Any

import jax
from jax import Array

from moped_jax.compression.hardening import HardenedScore
from moped_jax.compression.linear import Compression, under_noise
from moped_jax.compression.moped import compress
from moped_jax.compression.score import ScoreCompression, for_models, score
from moped_jax.compression.views import Unchanged, View, Whitened, over_rows
from moped_jax.data_shapes import check_batch, flat_data, shared_shape
from moped_jax.integrators.base import Integrator, Target
from moped_jax.models import AnyModel, LikelihoodModel, Models, as_named
from moped_jax.noise import Noise
from moped_jax.noise.units import bare_data
from moped_jax.prepared import Prepared, as_data, prepare, required, with_noise
from moped_jax.tracing import Snapshot

AnyCompression = Compression | ScoreCompression


@dataclasses.dataclass(frozen=True)
class Problem:
    given: dict[str, AnyModel]
    models: dict[str, Prepared]
    data: Array | None
    """None where a compression carries the only data."""
    noise: Noise | None
    """None unless the models are means whose noise is known."""
    is_gaussian: bool
    """Whether the models are means, rather than likelihoods."""

    @property
    def first(self) -> Array:
        """One data set."""
        assert self.data is not None
        return self.data if self.data.ndim == 1 else self.data[0]

    def frozen(self) -> "Problem":
        """With snapshots for the user's functions, which may have changed by a later look."""
        given = dict(self.given)
        for name, model in given.items():
            if isinstance(model, LikelihoodModel):
                prepared = self.models[name]
                fisher = model.fisher if model.names else None
                fisher = fisher and Snapshot(fisher, prepared.prior.template)
                prior = {key: model.prior[key] for key in model.names}
                given[name] = LikelihoodModel(
                    prepared.function, prior, model.fiducial, fisher=fisher
                )
        return dataclasses.replace(self, given=given)

    def full_view(self) -> View:
        if not self.is_gaussian:
            return Unchanged()
        return Whitened(required(self.noise), jax.lax.stop_gradient(self.first))

    def compressed(self) -> AnyCompression:
        """The paper's compression, at the fiducials."""
        if self.is_gaussian:
            return compress(self.models, required(self.noise))
        return score(self.given, self.first)

    def observe(self, view: View, compression: Any = None) -> Array:
        if self.data is None:
            return jax.device_put(compression.observed)
        return over_rows(view.observe, self.data)


def pose(
    models: Models, data: Any, noise: Noise | None, compression: Any, choices: tuple[Any, ...]
) -> tuple[Problem, Any]:
    """The problem, and ``compression``: one of ``choices``, or an object made to suit the noise."""
    given = as_named(models)
    _check_compression(compression, choices)
    noise = None if noise is None else required(noise)
    likelihoods = [name for name, model in given.items() if isinstance(model, LikelihoodModel)]
    if noise is not None and len(likelihoods) == len(given):
        raise ValueError("A LikelihoodModel holds its own noise, so `noise` would be ignored.")
    if likelihoods and (compression == "moped" or isinstance(compression, Compression)):
        raise ValueError(
            f"MOPED needs a mean, but {likelihoods[0]!r} is a LikelihoodModel. Use "
            "compression='score' or 'auto'."
        )

    shape = shared_shape(given)
    size = None if noise is None else noise.size
    own = compression.projection.noise if isinstance(compression, Compression) else None
    if noise is not None or own is not None or not isinstance(compression, AnyCompression):
        data = bare_data(data, own if noise is None else noise)
    if isinstance(compression, Compression):
        if data is None and (compression.observed is None or noise is not None):
            raise ValueError(
                "`data` is missing. It can be left out, together with `noise`, only for a "
                "compression that carries its own (see `with_data`)."
            )
        compression = under_noise(compression, noise)
        noise, size = compression.projection.noise, compression.weights.shape[1]
    elif likelihoods or compression == "score" or isinstance(compression, ScoreCompression):
        given = {name: with_noise(model, noise) for name, model in given.items()}
        noise, likelihoods = None, list(given)
        if isinstance(compression, ScoreCompression):
            compression, size = for_models(compression, given), len(compression.reference)
    else:
        required(noise)
    if data is not None or not isinstance(compression, Compression):
        data = as_data(flat_data(data, shape), size)
        for name, model in as_named(models).items() if shape is None else ():
            check_batch(model, name, data.shape)
    prepared = {name: prepare(m, name, size or data.shape[-1]) for name, m in given.items()}
    return Problem(given, prepared, data, noise, not likelihoods), compression


def view_of(compression: AnyCompression) -> View:
    return compression.projection if isinstance(compression, Compression) else compression.view


def target_of(view: View, name: str, model: Prepared, observed: Array) -> Target:
    return Target(view.likelihood(name, model), model.prior, observed, model.fiducial)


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


def _check_compression(compression: Any, choices: tuple[Any, ...]) -> None:
    if isinstance(compression, HardenedScore):
        raise TypeError(
            "Hardened summaries drop what the data say about the nuisance parameters, which the "
            "evidence needs. Pass the ScoreCompression from before `harden`."
        )
    is_choice = isinstance(compression, str | None) and compression in choices
    if not is_choice and not isinstance(compression, AnyCompression):
        raise ValueError(
            f"`compression` must be one of {list(choices)}, or what `moped`, `score` or `load` "
            f"returned; got {compression!r}."
        )
