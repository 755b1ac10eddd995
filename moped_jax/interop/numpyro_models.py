"""An existing NumPyro model, as a ``LikelihoodModel`` and its data."""

import functools
import hashlib
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers

from moped_jax.backend.tracers import is_traced
from moped_jax.base.inputs import Parameters
from moped_jax.models.layout import Layout
from moped_jax.models.likelihood_model import LikelihoodModel
from moped_jax.priors.checks import check_distribution
from moped_jax.priors.entries import Entries

Trace = dict[str, dict[str, Any]]


def from_numpyro(
    function: Callable[..., Any], *args: Any, **kwargs: Any
) -> tuple[LikelihoodModel, Any]:
    """A model and its data for ``compare``, from a NumPyro model and the arguments to call it with.

    Latent sites become the prior, observed sites and factors the likelihood, and deterministic
    sites derived parameters. The data are the values of the one observed site, or a dict of them by
    site. Other data may be passed in their place, but the arguments stay as they are given here.

    Examples:
        >>> import numpyro
        >>> def constant(y):
        ...     level = numpyro.sample("level", dist.Normal(0, 1))
        ...     numpyro.sample("y", dist.Normal(level, 0.3), obs=y)
        >>> model, data = mj.from_numpyro(constant, y=np.array([0.2, 0.5, 0.4]))
        >>> list(model.prior), data.shape
        (['level'], (3,))
    """
    if not callable(function):
        raise TypeError(f"`function` must be a NumPyro model, got {type(function).__name__}.")
    if args and isinstance(args[0], Array) and jnp.issubdtype(args[0].dtype, jax.dtypes.prng_key):
        raise TypeError("`from_numpyro` takes no random key. Give the key to `compare`.")

    def run(values: Mapping[str, Any], data: Mapping[str, Any]) -> Trace:
        def value_of(site: dict[str, Any]) -> Any:
            return {**values, **data}.get(site["name"]) if site["type"] == "sample" else None

        model = handlers.substitute(handlers.seed(function, 0), substitute_fn=value_of)
        return handlers.trace(model).get_trace(*args, **kwargs)

    first = _first_trace(function, args, kwargs)
    samples = {name: site for name, site in first.items() if site["type"] == "sample"}
    latent = {name: site["value"] for name, site in samples.items() if not site["is_observed"]}
    observed = {name: _observation(site) for name, site in samples.items() if _holds_data(site)}
    terms = [name for name in samples if name not in latent]
    if not terms:
        raise ValueError(
            "The model has no observed site and no factor, so it has no likelihood. Pass it the "
            "arguments that hold its observations."
        )

    def varies(name: str, values: Mapping[str, Any]) -> bool:
        """Whether the distribution of a site depends on any of these sites."""
        found = []
        batch = {k: jnp.asarray(v)[None] for k, v in values.items()}
        jax.vmap(
            lambda moved: found.append(is_traced(run(latent | moved, {})[name]["fn"])), axis_size=1
        )(batch)
        return found[0]

    def distribution(name: str, parameters: Parameters) -> dist.Distribution:
        return _distribution(run(latent | parameters, {})[name])

    prior: Entries = {}
    for name in latent:
        prior[name] = _distribution(samples[name])
        if varies(name, latent):
            if not is_traced(samples[name]["fn"]) and varies(name, {name: latent[name]}):
                raise ValueError(
                    f"The site {name!r} depends on its own earlier values, as in a `scan`. Sample "
                    "its independent steps in one site, and build the series from those."
                )
            prior[name] = functools.partial(distribution, name)

    # A prior cannot see the data, so one that was built on an observation suits no other.
    after_data = [
        k for k in itertools.dropwhile(lambda k: k not in observed, samples) if k in latent
    ]
    is_tied = any(varies(name, observed) for name in after_data)

    def as_observed(data: Any) -> dict[str, Array]:
        given = data if len(observed) > 1 else dict.fromkeys(observed, data)
        return {name: _like(given[name], value) for name, value in observed.items()}

    def log_likelihood(parameters: Parameters, data: Any) -> Array:
        trace = run(parameters, given := as_observed(data))
        total = sum((_log_term(trace[name]) for name in terms), jnp.zeros(()))
        same = [jnp.array_equal(given[name], observed[name]) for name in observed if is_tied]
        return jnp.where(jnp.all(jnp.array(same)), total, jnp.nan)

    def simulate(key: Array, parameters: Parameters) -> Any:
        values: dict[str, Array] = {}
        for index, (name, value) in enumerate(observed.items()):
            site = run(parameters, values)[name]["fn"]
            values[name] = site.expand(value.shape[: value.ndim - site.event_dim]).sample(
                jax.random.fold_in(key, index)
            )
        return _as_data(values)

    def deterministic(name: str, parameters: Parameters) -> Array:
        return run({k: parameters[k] for k in latent}, {})[name]["value"]

    data = _as_data(observed)
    can_simulate = (
        not is_tied
        and len(terms) == len(observed)
        and all(samples[k]["scale"] is None for k in terms)
    )
    model = LikelihoodModel(
        log_likelihood,
        prior,
        derived={
            k: functools.partial(deterministic, k)
            for k, site in first.items()
            if site["type"] == "deterministic"
        },
        simulate=simulate if can_simulate else None,
        data_shape=Layout.of(data).shape,
    )
    return model.having_observed(_digest(observed)), data


def _digest(observed: Mapping[str, Array]) -> bytes | None:
    if is_traced(observed):
        return None
    values = (np.asarray(observed[name], complex) + 0 for name in sorted(observed))
    return hashlib.sha256(b"".join(value.tobytes() for value in values)).digest()


def _first_trace(function: Callable[..., Any], args: Any, kwargs: Any) -> Trace:
    def check(site: dict[str, Any]) -> None:
        """Before it is sampled, which an improper prior cannot be."""
        name = site.get("name", "")
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(
                f"The plate {name!r} takes a subsample, but an evidence needs all the data."
            )
        if site["type"] != "sample" or site["is_observed"]:
            return
        if site["fn"].support is not None and site["fn"].is_discrete:
            raise TypeError(
                f"The site {name!r} is discrete and not observed, but an evidence needs continuous "
                "parameters. If it is data, pass its values. If not, sum over it with a Mixture or "
                "a `factor`, or make one model for each value."
            )
        if site["scale"] is not None:
            raise ValueError(f"The site {name!r} is scaled, so its prior is not normalised.")
        check_distribution(site["fn"], name)

    model = handlers.substitute(handlers.seed(function, 0), substitute_fn=check)
    return handlers.trace(model).get_trace(*args, **kwargs)


def _holds_data(site: dict[str, Any]) -> bool:
    """A factor is an observed site too, but of no values."""
    return bool(site["is_observed"] and jnp.size(site["value"]))


def _observation(site: dict[str, Any]) -> Array:
    value = jnp.asarray(site["value"])
    return jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, site["fn"].shape()))


def _distribution(site: dict[str, Any]) -> dist.Distribution:
    copies = site["kwargs"].get("sample_shape", ())
    return site["fn"].expand_by(copies) if copies else site["fn"]


def _as_data(values: dict[str, Array]) -> Any:
    """A model of factors alone has no data, so a zero stands in."""
    if len(values) > 1:
        return values
    return next(iter(values.values()), jnp.zeros(1))


def _like(data: Array, original: Array) -> Array:
    """Counts and labels arrive as floats."""
    is_whole = not jnp.issubdtype(original.dtype, jnp.inexact)
    return jnp.round(data).astype(original.dtype) if is_whole else data


def _log_term(site: dict[str, Any]) -> Array:
    log_density = site["fn"].log_prob(site["value"])
    return jnp.sum(log_density if site["scale"] is None else site["scale"] * log_density)
