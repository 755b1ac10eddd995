"""Sort the sites of a NumPyro model into parameters, data and further terms of the likelihood."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from moped_jax.backend.distributions import unwrapped
from moped_jax.backend.programs.dependence import Sources, dependence
from moped_jax.backend.sites import Site, Step, Trace, at_step, guided, trace_of
from moped_jax.backend.tracers import is_traced
from moped_jax.base.tracing_errors import explaining
from moped_jax.priors.checks import check_distribution

Values = Mapping[str, Any]


@dataclasses.dataclass(frozen=True)
class Sites:
    """A model with its arguments, and what each of its sites is."""

    call: Callable[[], Any]
    first: Trace
    """One run, at a draw from the prior."""
    backward: frozenset[str]
    """The latent sites of a reversed ``scan``."""
    parameters: tuple[str, ...] = ()
    """The latent sites, less those that an ``obs_mask`` adds and nothing reads."""
    conditional: frozenset[str] = frozenset()
    derived: tuple[str, ...] = ()
    imputed: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """For each masked parameter, the values that get their density from an observed site."""
    data: dict[str, Array] = dataclasses.field(default_factory=dict)
    """The observed values that do not move with the parameters."""
    kept: dict[str, Array] = dataclasses.field(default_factory=dict)
    """For each observed site, the values that no fixed mask hides, and that are not imputed."""
    is_generative: bool = False
    """Whether the likelihood is just the density with which the data are drawn."""
    derives_from_data: bool = False
    """Whether a derived value reads the data, which stay the first ones for it."""
    tie: str | None = None
    """Why the model can describe no other data, if so."""

    def named(self, kind: str, is_observed: bool = False) -> list[str]:
        return [
            name
            for name, site in self.first.items()
            if site["type"] == kind and site.get("is_observed", False) == is_observed
        ]

    @property
    def start(self) -> dict[str, Any]:
        """A value for each latent site and each ``param``."""
        return {k: self.first[k]["value"] for k in self.named("sample") + self.named("param")}

    @property
    def counts(self) -> list[str]:
        """The data that are integers, and whose distribution is discrete."""
        whole = [name for name, value in self.data.items() if value.dtype.kind in "biu"]
        return [k for k in whole if getattr(self.first[k]["fn"].support, "is_discrete", False)]

    def typed(self, name: str, value: Array) -> Array:
        """Other values for a site with data. Counts and labels arrive as floats."""
        if name in self.counts:
            return jnp.round(1.0 * value).astype(self.data[name].dtype)
        return value.astype(jnp.result_type(float, value))

    def label(self, name: str) -> str | None:
        """Of a site in the data, which are a dict if there are several."""
        written = name.removesuffix("_observed")
        own = written if f"{written}_unobserved" in self.first else name
        return own if len(self.data) > 1 else None

    def run(self, values: Values, key: Any = 0, branch: bool | None = None) -> Trace:
        """With these values at their sites, and the first ones at any other latent site."""
        chosen = self.start | dict(values)

        def choose(site: Site, steps: tuple[Step, ...]) -> Any:
            is_chosen = site["type"] != "plate" and site["name"] in chosen
            return at_step(chosen[site["name"]], steps) if is_chosen else None

        return trace_of(guided(self.call, choose, branch), key)


def log_term(site: Site) -> Array:
    log_density = site["fn"].log_prob(site["value"])
    return jnp.sum(log_density if site["scale"] is None else site["scale"] * log_density)


def value_of(site: Site) -> Array:
    """With an entry for each time that it counts."""
    shape = jnp.broadcast_shapes(jnp.shape(site["value"]), site["fn"].shape())
    return jnp.broadcast_to(site["value"], shape)


def unmasked_values(site: Site) -> Array:
    everything = jnp.ones(value_of(site).shape, bool)
    return functools.reduce(jnp.logical_and, unwrapped(site["fn"])[1], everything)


def without_masks(distribution: dist.Distribution) -> dist.Distribution:
    core, masks = unwrapped(distribution)
    shape = tuple(map(int, distribution.shape()))
    return core.expand(shape[: len(shape) - core.event_dim]) if masks else distribution


def read_sites(call: Callable[[], Any]) -> Sites:
    """Refuses a model that has no evidence."""
    with jax.ensure_compile_time_eval():  # so that what can be known under `jit` is
        sites, loose = _first_run(call)
    if not (observed := sites.named("sample", is_observed=True)):
        raise ValueError(
            "The model has no observed site and no factor, so it has no likelihood. Pass it the "
            "arguments that hold its observations."
        )
    sources = _sources(sites, sites.start)
    latent = sites.named("sample")

    def is_read(name: str | None) -> bool:
        return any(name in sources["term", k] for k in latent + observed if k != name)

    idle = {name for name in latent if _is_filler(name) and not is_read(name)}
    parameters = tuple(name for name in latent if name not in idle)
    _check_nothing_else_is_read(sites, loose, is_read)
    for name in parameters:
        _check_prior(sites.first[name], sources, latent[latent.index(name) :])
    sites = dataclasses.replace(
        sites,
        parameters=parameters,
        conditional=frozenset(k for k in parameters if sources["prior", k] & set(parameters)),
        derived=tuple(
            k for k in sites.named("deterministic") if not sources["value", k] & {None, *idle}
        ),
    )
    moving = _moving(sites, [k for k in observed if sources["value", k] & set(latent)])
    shifting = [name for name in observed if sources["mask", name] & set(latent)]
    with jax.ensure_compile_time_eval():
        sites = _with_data(_with_imputed(sites, moving), moving, shifting)
    return dataclasses.replace(sites, tie=sites.tie or _tie(sites))


def _is_filler(name: str) -> bool:
    """Whether this is the latent site that NumPyro adds for an ``obs_mask``."""
    return name.endswith("_unobserved")


def _first_run(call: Callable[[], Any]) -> tuple[Sites, dict[str, bool]]:
    """Also each ``param`` that was given no value, and whether it is inside a ``scan``."""
    backward, loose = set(), {}

    def look(site: Site, steps: tuple[Step, ...]) -> None:
        name = site["name"]
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(
                f"The plate {name!r} takes a subsample, but an evidence needs all the data."
            )
        if site["type"] == "param" and site["value"] is None:
            loose[name] = bool(steps)
        if site["type"] != "sample" or site["is_observed"]:
            return
        if site["value"] is not None:
            raise ValueError(
                f"The site {name!r} is given a value by `substitute` or `replay`, but is still "
                "latent. Use `handlers.condition` to observe it, or `handlers.do` to fix it."
            )
        if not _is_filler(name):  # before it is sampled, which an improper prior cannot be
            _check_distribution(site["fn"], name)
        if steps and steps[-1].is_reversed:
            backward.add(name)

    # One draw may well give the likelihood invalid arguments, as does a NaN under a mask.
    with numpyro.validation_enabled(False):
        first = trace_of(guided(call, look))
    return Sites(call, first, frozenset(backward)), loose


def _sources(sites: Sites, values: Values, branch: bool | None = None) -> dict[Any, Sources]:
    """Which of these sites each part of each site depends on. None stands for the random key."""

    def parts(inputs: dict[Any, Any]) -> dict[Any, Any]:
        trace = sites.run({k: inputs["site", k] for k in values}, inputs["key", ""], branch)
        found = {("value", k): trace[k]["value"] for k in sites.named("deterministic")}
        for name in sites.named("sample") + sites.named("sample", is_observed=True):
            site = trace[name]
            found["value", name], found["term", name] = site["value"], log_term(site)
            found["mask", name] = unmasked_values(site)
            if not site["is_observed"]:  # a user's class may not declare the arrays that it holds
                arrays = [x for x in jax.tree.leaves(site["fn"]) if is_traced(x)]
                found["prior", name] = arrays, site["fn"].log_prob(sites.first[name]["value"])
        return found

    inputs = {("site", k): x for k, x in values.items()} | {("key", ""): jax.random.key(0)}
    with explaining("The NumPyro model", values):
        sources = dependence(parts, inputs)
    return {
        part: frozenset(name if kind == "site" else None for kind, name in own)
        for part, own in sources.items()
    }


def _check_nothing_else_is_read(
    sites: Sites, loose: dict[str, bool], is_read: Callable[[Any], bool]
) -> None:
    for name, is_scanned in loose.items():
        # One that a `scope` renamed from outside its `cond` is not seen to be read.
        if is_scanned or name not in sites.first or is_read(name):
            raise ValueError(
                f"The site {name!r} is a `param`, which has no prior, so it would stay at its "
                "first value. Sample it from a prior, as `handlers.lift` does, or fix it: write "
                "its number, or use `handlers.substitute`."
            )
    if is_read(None):
        raise ValueError(
            "The model's density depends on random numbers that belong to no site that NumPyro can "
            "set, as from `prng_key`, under `block`, or in a `scan` with a `scope` around it. Draw "
            "them at plain sites, or outside the model."
        )


def _check_distribution(distribution: dist.Distribution, name: str) -> None:
    if distribution.support is not None and distribution.is_discrete:
        raise TypeError(
            f"The site {name!r} is discrete and not observed, but an evidence needs continuous "
            "parameters. If it is data, pass its values. If not, sum over it with a Mixture or "
            "a `factor`, or make one model for each value."
        )
    check_distribution(without_masks(distribution), name)


def _check_prior(site: Site, sources: dict[Any, Sources], not_earlier: list[str]) -> None:
    name = site["name"]
    _check_distribution(site["fn"], name)
    if site["scale"] is not None and (is_traced(site["scale"]) or np.any(site["scale"] != 1)):
        raise ValueError(f"The site {name!r} is scaled, so its prior is not normalised.")
    if sources["prior", name] & set(not_earlier):
        raise ValueError(
            f"The site {name!r} depends on its own earlier values, or on those of a later site, as "
            "in a `scan`. Sample its independent steps in one site, and build the series of those."
        )
    if sources["mask", name] or is_traced(unwrapped(site["fn"])[1]):
        raise ValueError(f"The mask of the latent site {name!r} must be a fixed array.")


def _moving(sites: Sites, suspects: list[str]) -> list[str]:
    """Of the observed values that may move, those that do more than pass through a ``cond``."""
    sources = _sources(sites, sites.start, branch=True) if suspects else {}
    if not (doubtful := [name for name in suspects if not sources["value", name]]):
        return suspects
    yes, no = (sites.run({}, branch=branch) for branch in (True, False))
    pairs = {name: (yes[name]["value"], no[name]["value"]) for name in doubtful}
    still = [k for k, x in pairs.items() if not is_traced(x) and np.array_equal(*x, equal_nan=True)]
    return [name for name in suspects if name not in still]


def _pooled(sites: Sites, names: Any) -> np.ndarray:
    """All the values of these sites that are known."""
    values = [sites.first[name]["value"] for name in names]
    return np.concatenate([np.zeros(0), *(np.ravel(x) for x in values if not is_traced(x))])


def _with_imputed(sites: Sites, moving: list[str]) -> Sites:
    """A draw that turns up, digit for digit, among the observed values has been put there."""
    observed, imputed = _pooled(sites, moving), {}
    for name in sites.parameters:
        if (hidden := ~np.asarray(unmasked_values(site := sites.first[name]))).any():
            if is_traced(site["value"]):
                raise TypeError(f"The masked site {name!r} cannot be read under jit, vmap or grad.")
            imputed[name] = hidden & np.isin(site["value"], observed)
    return dataclasses.replace(sites, imputed=imputed)


def _with_data(sites: Sites, moving: list[str], shifting: list[str]) -> Sites:
    data, kept, tie = {}, {}, None
    observed, draws = sites.named("sample", is_observed=True), _pooled(sites, sites.parameters)
    for name in observed:
        if not (value := value_of(site := sites.first[name])).size:  # a factor
            continue
        kept[name] = unmasked_values(site) | (name in shifting)
        if name not in moving:
            data[name] = value
        elif not is_traced(value) and 0 < (filled := np.isin(value, draws)).sum() < value.size:
            data[name], kept[name] = jnp.where(filled, jnp.nan, value), kept[name] & ~filled
            tie = f"some values of {name!r} are imputed"
    if not data:
        tie = "its observations are only in a factor, or in an `obs=` that depends on a parameter"
    is_plain = not shifting and all(k in data and sites.first[k]["scale"] is None for k in observed)
    return dataclasses.replace(sites, data=data, kept=kept, is_generative=is_plain, tie=tie)


def _tie(sites: Sites) -> str | None:
    """What is seen to go wrong when other values are put in at the observed sites."""
    try:
        sources = _sources(sites, {k: sites.typed(k, x) for k, x in sites.data.items()})
    except (TypeError, ValueError, IndexError, RuntimeError):
        return "it fails with other values at its observed sites"
    for name in sites.data:
        if name not in sources["value", name]:
            return f"NumPyro cannot give {name!r} other values"
    for name in sites.parameters:
        if sources["prior", name]:
            return f"the prior of {name!r} depends on an observed site"
    return None
