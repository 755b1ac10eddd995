"""The models of a comparison, by name."""

from collections.abc import Mapping
from typing import Any

from moped_jax.models.likelihood_model import LikelihoodModel
from moped_jax.models.model import Model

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


def _check_same_observations(models: Mapping[str, AnyModel]) -> None:
    seen = {getattr(model, "observations", None): name for name, model in models.items()}
    if len(names := [name for digest, name in seen.items() if digest]) > 1:
        raise ValueError(
            f"{names[0]!r} and {names[1]!r} observed different values, so their evidences cannot "
            "be compared. Give `from_numpyro` the same data for each. If one transforms them, as "
            "in obs=log(y), observe y itself with a transformed distribution, such as LogNormal."
        )
