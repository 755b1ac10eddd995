"""The entries of a ``prior``: distributions, fixed values, and functions of those before them."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from moped_jax.base.inputs import Parameters, Shape, as_array, as_pytree
from moped_jax.base.tracing_errors import explaining
from moped_jax.priors.checks import check_distribution
from moped_jax.priors.from_scipy import as_numpyro
from moped_jax.priors.maps.calling import floats

Entries = dict[str, Any]
Template = dict[str, jax.ShapeDtypeStruct]


def as_entries(prior: Any) -> Entries:
    """With fixed values as arrays, and functions as pytrees."""
    if not isinstance(prior, Mapping):
        raise TypeError("`prior` must be a dict from parameter names to NumPyro distributions.")
    return {name: _as_entry(name, entry) for name, entry in prior.items()}


def _as_entry(name: Any, entry: Any) -> Any:
    argument = f"prior[{name!r}]"
    if isinstance(name, str):
        if isinstance(entry := as_numpyro(entry, argument), dist.Distribution):
            check_distribution(entry, name)
            return entry
        if callable(entry) and not isinstance(entry, type):
            return as_pytree(entry, argument)
        # A pair in round or square brackets is far more often meant as bounds than as values.
        if isinstance(entry, tuple | list) and np.shape(entry) == (2,):
            raise TypeError(
                f"`{argument}` must be a NumPyro distribution, but is {entry!r}. For bounds, write "
                "numpyro.distributions.Uniform(low, high); for two fixed values, use an array."
            )
        if (
            hasattr(entry, "__float__")
            or hasattr(entry, "__array__")
            or isinstance(entry, tuple | list)
        ):
            return as_array(entry, argument)
    raise TypeError(
        f"`{argument}` must be a NumPyro distribution under a string name, such as "
        "numpyro.distributions.Uniform(0, 1), or one of SciPy's; or a number, to fix it; or a "
        "function of the parameters before it that returns a distribution. Got "
        f"{type(entry).__name__}."
    )


def fixed_among(entries: Entries) -> Parameters:
    return {name: entry for name, entry in entries.items() if not callable(entry)}


def free_among(entries: Entries) -> tuple[str, ...]:
    return tuple(name for name, entry in entries.items() if callable(entry))


def is_conditional(entry: Any) -> bool:
    return callable(entry) and not isinstance(entry, dist.Distribution)


def distribution_of(entry: Any, name: str, earlier: Parameters) -> dist.Distribution:
    """An entry that is not fixed, at these values of the parameters before it."""
    if not is_conditional(entry):
        return entry
    try:
        distribution = entry(dict(earlier))
    except KeyError as error:
        raise ValueError(
            f"`prior[{name!r}]` looks up {error}, but can depend only on the parameters before it, "
            f"{list(earlier)}. Move it after all that it uses."
        ) from error
    distribution = as_numpyro(distribution, f"prior[{name!r}]")
    if not isinstance(distribution, dist.Distribution):
        raise TypeError(
            f"`prior[{name!r}]` returns {type(distribution).__name__}, but must return a NumPyro "
            "distribution. Compute a quantity from others in the model, or under `derived`."
        )
    return distribution


def template_of(entries: Entries) -> Template:
    """The shapes of the free parameters, to trace a function with."""
    template: Template = {}
    for name, entry in entries.items():
        if is_conditional(entry):
            template[name] = floats(_conditional_shape(entry, name, fixed_among(entries), template))
        elif callable(entry):
            template[name] = floats(tuple(entry.shape()))
    return template


def _conditional_shape(entry: Any, name: str, fixed: Parameters, earlier: Template) -> Shape:
    def like(values: Parameters) -> Array:
        return jnp.zeros(distribution_of(entry, name, fixed | values).shape())

    with explaining(f"`prior[{name!r}]`", [*fixed, *earlier]):
        return jax.eval_shape(like, earlier).shape


def looked_at(
    look: Callable[[dist.Distribution], Any], entries: Entries, name: str, template: Template
) -> Any:
    """What ``look`` makes of a free parameter's distribution, with those before it as tracers."""
    if not is_conditional(entry := entries[name]):
        return look(entry)
    seen = []
    earlier = {k: template[k] for k in itertools.takewhile(name.__ne__, template)}
    jax.eval_shape(
        lambda p: seen.append(look(distribution_of(entry, name, fixed_among(entries) | p))), earlier
    )
    return seen[-1]


def as_parameters(values: Any, entries: Entries, argument: str) -> Parameters:
    """Float arrays with the names and shapes of the free parameters. Fixed ones are left out."""
    if not isinstance(values, Mapping) and not hasattr(values, "keys"):
        raise TypeError(f"`{argument}` must be a dict from parameter names to values.")
    template = template_of(entries)
    if set(values.keys()) - set(fixed_among(entries)) != set(template):
        raise ValueError(
            f"`{argument}` names the parameters {list(values.keys())}, but `prior` names "
            f"{list(template)}. Give both the same names."
        )
    parameters = {name: as_array(values[name], f"{argument}[{name!r}]") for name in template}
    for name, value in parameters.items():
        if value.shape != template[name].shape:
            raise ValueError(
                f"`{argument}[{name!r}]` has shape {value.shape}, but its prior has shape "
                f"{template[name].shape}. For a vector of like priors, use `.expand([size])`."
            )
    return parameters


def distributions_at(entries: Entries, parameters: Parameters) -> dict[str, dist.Distribution]:
    """That of each free parameter, given the values of those before it."""
    earlier, found = fixed_among(entries), {}
    for name, entry in entries.items():
        if callable(entry):
            found[name] = distribution_of(entry, name, earlier)
            earlier = earlier | {name: parameters[name]}
    return found
