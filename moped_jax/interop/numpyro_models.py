"""An existing NumPyro model, as a ``LikelihoodModel`` and its data."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.tracers import is_traced
from moped_jax.base.inputs import Parameters
from moped_jax.interop import numpyro_densities as densities
from moped_jax.interop.numpyro_checks import confirmed
from moped_jax.interop.numpyro_sites import Sites, read_sites
from moped_jax.models.layout import Layout, by_name
from moped_jax.models.likelihood_model import LikelihoodModel
from moped_jax.models.observations import Observations


def from_numpyro(
    function: Callable[..., Any], *args: Any, **kwargs: Any
) -> tuple[LikelihoodModel, Any]:
    """A model and its data for ``compare``, from a NumPyro model and the arguments to call it with.

    Latent sites become the prior, observed sites and factors the likelihood, and deterministic
    sites derived parameters. The data are the values of the one observed site, or a dict of them by
    site. Other data may be passed in their place, but the arguments stay as they are given here.

    The result is compared with NumPyro's own ``log_density`` at draws from the prior, and is
    refused if they differ.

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

    sites, agrees, is_free = confirmed(read_sites(functools.partial(function, *args, **kwargs)))
    with jax.ensure_compile_time_eval():
        data = densities.as_data(sites, sites.data)
    has_gaps = _has_gaps(sites)

    def log_likelihood(parameters: Parameters, given: Any) -> Array:
        value = densities.log_likelihood(sites, parameters, given)
        if not is_traced((agrees, is_free)):
            return value
        is_own = densities.are_same(sites, densities.by_site(sites, given), sites.data)
        return jnp.where(agrees & (is_free | is_own), value, jnp.nan)

    def simulate(key: Array, parameters: Parameters) -> Any:
        if sites.tie is not None or not sites.is_generative:
            reason = sites.tie or (
                "it has a factor, a scale, or a mask or an `obs=` that depends on a parameter"
            )
            raise ValueError(f"The NumPyro model cannot `simulate` its data, because {reason}.")
        drawn = densities.simulate(sites, key, parameters)
        if has_gaps:
            drawn = {k: jnp.where(sites.kept[k], x, jnp.zeros_like(x)) for k, x in drawn.items()}
        return densities.as_data(sites, drawn)

    model = LikelihoodModel(
        log_likelihood,
        densities.prior_of(sites),
        derived={name: functools.partial(densities.derived, sites, name) for name in sites.derived},
        simulate=simulate,
        data_shape=Layout.of(data).shape,
    )
    return model.having_observed(_observations(sites, data, has_gaps)), data


def _has_gaps(sites: Sites) -> bool:
    """Whether something is masked, and a NaN among the data or the arguments may be why."""
    call: Any = sites.call
    arrays = jax.tree.leaves((sites.data, call.args, call.keywords))
    floats = [x for x in arrays if getattr(x, "dtype", None) in (np.float32, np.float64)]
    masks = [sites.kept[name] for name in sites.data]
    hides = is_traced(masks) or not all(np.all(np.asarray(x)) for x in masks)
    return hides and any(np.isnan(np.asarray(x)).any() for x in floats if not is_traced(x))


def _observations(sites: Sites, data: Any, has_gaps: bool) -> Observations | None:
    if is_traced((data, sites.kept)):
        return None
    largest = sorted(sites.kept, key=lambda name: -sites.kept[name].size)[:1]
    return Observations(
        {label: np.array(value) for label, value in by_name(data).items() if sites.data},
        dict(sorted((sites.label(k), np.array(sites.kept[k])) for k in sites.data or largest)),
        frozenset(map(sites.label, sites.counts)),
        has_gaps,
        sites.derives_from_data,
        sites.tie,
    )
