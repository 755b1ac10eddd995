"""The prior, the likelihood and the simulator of a NumPyro model whose sites have been sorted."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from moped_jax.backend.distributions import unwrapped
from moped_jax.backend.programs.nans import call_guarded
from moped_jax.backend.sites import Site, Step, at_step, guided, trace_of
from moped_jax.base.inputs import Parameters
from moped_jax.interop.numpyro_sites import Sites, Values, log_term, value_of, without_masks
from moped_jax.models.layout import by_name, unnamed
from moped_jax.models.observations import is_same
from moped_jax.priors.entries import Entries


def prior_of(sites: Sites) -> Entries:
    """Without masks: a hidden value is idle and integrates to one, or the likelihood makes up."""

    def given(name: str, parameters: Parameters) -> dist.Distribution:
        with numpyro.validation_enabled(False):  # later sites are at values that may not suit these
            return without_masks(sites.run(_own(sites, parameters))[name]["fn"])

    return {
        name: functools.partial(given, name)
        if name in sites.conditional
        else without_masks(sites.first[name]["fn"])
        for name in sites.parameters
    }


def log_likelihood(sites: Sites, parameters: Parameters, data: Any) -> Array:
    """NaN for data that the model cannot describe."""
    given = by_site(sites, data)

    def total(values: Values) -> Array:
        trace = sites.run(values)
        terms = [log_term(trace[name]) for name in sites.named("sample", is_observed=True)]
        for name, where in sites.imputed.items():
            terms.append(-log_density_of_some(trace[name]["fn"], values[name], where))
        return sum(terms, jnp.zeros(()))

    values = _own(sites, parameters)
    if sites.tie is None:
        for name, value in given.items():  # the model may look for NaN where it had NaN
            is_given = sites.kept[name] | jnp.isfinite(first := sites.data[name])
            values[name] = sites.typed(name, jnp.where(is_given, value, first))
        wanted = {name: jnp.round(1.0 * given[name]) for name in sites.counts}
        is_valid = are_same(sites, given, wanted)
    else:
        is_valid = are_same(sites, given, sites.data) if given else jnp.all(jnp.asarray(data) == 0)
    is_masked = any(unwrapped(sites.first[name]["fn"])[1] for name in sites.named("sample", True))
    return jnp.where(is_valid, call_guarded(total, values) if is_masked else total(values), jnp.nan)


def simulate(sites: Sites, key: Array, parameters: Parameters) -> dict[str, Array]:
    """Each observation is drawn in its turn, so later ones see it."""
    values, order = sites.start | _own(sites, parameters), list(sites.data)

    def choose(site: Site, steps: tuple[Step, ...]) -> Any:
        name = site["name"]
        if site["type"] == "plate" or name not in order + list(values):
            return None
        if name in values:
            return at_step(values[name], steps)
        places: list[Any] = [order.index(name), *(step.row for step in steps)]
        own, first = site["fn"], at_step(sites.data[name], steps)
        drawn = own.expand(first.shape[: first.ndim - own.event_dim]).sample(
            functools.reduce(jax.random.fold_in, places, key)
        )
        return sites.typed(name, jnp.where(jnp.isfinite(first), drawn, first))

    trace = trace_of(guided(sites.call, choose))
    return {name: value_of(trace[name]) for name in order}


def derived(sites: Sites, name: str, parameters: Parameters) -> Array:
    return sites.run(_own(sites, parameters))[name]["value"]


def as_data(sites: Sites, values: Values) -> Any:
    """With zero for what is missing. Where no site holds data, one zero stands in."""
    filled = {
        sites.label(name): jnp.where(sites.kept[name] | jnp.isfinite(x), x, jnp.zeros_like(x))
        for name, x in values.items()
    }
    return unnamed(filled) if filled else jnp.zeros(1)


def by_site(sites: Sites, data: Any) -> dict[str, Array]:
    return {name: jnp.asarray(by_name(data)[sites.label(name)]) for name in sites.data}


def are_same(sites: Sites, given: Values, wanted: Values) -> Array:
    """Wherever no mask hides them."""
    tests = [jnp.all(is_same(given[k], x) | ~sites.kept[k]) for k, x in wanted.items()]
    return jnp.all(jnp.array(tests, bool))


def log_density_of_some(distribution: dist.Distribution, value: Array, where: Any) -> Array:
    """That of the chosen values, whatever masks the distribution has."""
    core = unwrapped(distribution)[0]
    chosen = jnp.all(where, tuple(range(-core.event_dim, 0)))
    return jnp.sum(jnp.where(chosen, core.log_prob(value), 0))


def _own(sites: Sites, parameters: Parameters) -> dict[str, Any]:
    return {name: parameters[name] for name in sites.parameters if name in parameters}
