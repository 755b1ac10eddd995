"""The models of a comparison, by name."""

import itertools
from collections.abc import Mapping
from typing import Any

from moped_jax.models.likelihood_model import LikelihoodModel
from moped_jax.models.model import Model
from moped_jax.models.observations import OTHER_POINTS, Observations

AnyModel = Model | LikelihoodModel
Models = Mapping[str, AnyModel] | AnyModel


def as_named(models: Models) -> dict[str, AnyModel]:
    """A dict of models. One model on its own is called ``"model"``."""
    if isinstance(models, AnyModel):
        return {"model": models}
    if not isinstance(models, Mapping) or not models:
        raise TypeError(
            "`models` must be a dict from names to models, such as {'line': Model(...)}."
        )
    for name, model in models.items():
        if not isinstance(name, str) or not isinstance(model, AnyModel):
            raise TypeError(
                "`models` must map strings to Model or LikelihoodModel, but "
                f"{name!r} maps to {type(model).__name__}.{_hint(model)}"
            )
    _check_same_observations(models)
    return dict(models)


def _hint(model: Any) -> str:
    if isinstance(model, tuple):
        return " `from_numpyro` returns (model, data): give the model here, and the data next."
    if callable(model):
        return " Wrap a mean in Model(mean, prior), or convert a NumPyro model with `from_numpyro`."
    return ""


def admitted(models: Mapping[str, AnyModel], data: Any) -> Any:
    """The data, once each model from NumPyro has seen that it can describe them."""
    observed = _observations(models)
    for name, own in observed.items():
        data = own.admitted(data, name, list(observed.values()))
    return data


def check_simulates_all(truth: AnyModel, models: Mapping[str, AnyModel]) -> None:
    """A true model leaves out the points that it never had, so the others must too."""
    own = getattr(truth, "observations", None)
    if own is None or not own.has_gaps:
        return
    for name, model in models.items():
        other = getattr(model, "observations", None)
        if other is None or not own.covers(other):
            raise ValueError(
                f"The true model masks missing points, and cannot simulate them, but {name!r} "
                "does not mask them. Give both the same mask."
            )


def _observations(models: Mapping[str, AnyModel]) -> dict[str, Observations]:
    found = {name: getattr(model, "observations", None) for name, model in models.items()}
    return {name: own for name, own in found.items() if own is not None}


def _check_same_observations(models: Mapping[str, AnyModel]) -> None:
    observed = _observations(models)
    for (name, own), (other, model) in itertools.product(observed.items(), models.items()):
        if other in observed:
            difference = own.difference_from(observed[other])
        else:  # a mean describes every point, but a likelihood may have a mask of its own
            difference = OTHER_POINTS if model.has_mean and own.hides_points else None
        if difference:
            raise ValueError(f"{name!r} and {other!r} {difference}")
