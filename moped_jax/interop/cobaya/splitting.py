"""From a Cobaya input to the slow codes that stand for it.

Each code is an input of its own, with no priors, and with its fixed parameters free. So two inputs
that differ only in those have the same codes, and share their calls.
"""

import numbers
from collections.abc import Collection, Iterable
from typing import Any

from moped_jax.backend.cobaya import needs_of_components, sources_of_parameters
from moped_jax.interop.cobaya.evaluation import Evaluation
from moped_jax.interop.cobaya.gaussians import Gaussian
from moped_jax.interop.cobaya.loading import Info

NEUTRAL = {"w": -1.0, "wa": 0.0, "omk": 0.0}
"""What CAMB takes for these if they are left out, as they are from the input for LambdaCDM."""
_ANYTHING = {"min": -1e30, "max": 1e30}
_OF_MEANING = "value", "derived", "drop", "renames"
"""The other entries of a parameter are for its prior, a sampler or a plot."""


def as_it_stands(info: Info, model: Any, gaussians: dict[str, Gaussian]) -> list[Evaluation]:
    sampled = model.parameterization.sampled_params()
    fast = _fast_among(sampled, model, gaussians)
    return [Evaluation(info, tuple(sorted(gaussians)), fast)]


def split(info: Info, model: Any, gaussians: dict[str, Gaussian]) -> list[Evaluation]:
    """The theory's code, and one for any likelihoods that need no theory, and have parameters that
    the theory does not. Those parameters then cost none of its calls."""
    needs = needs_of_components(model)
    needed = {other for own in needs.values() for other in own}
    free = {
        name: own
        for name, own in model.likelihood.items()
        if model.theory and not (needs[own] or own in needed or own.output_params)
    }
    others = [own for own in model.components if own not in free.values()]
    parameters = model.parameterization
    derived = [name for name in parameters.derived_params() if name in info["params"]]
    slow = _with_sources([*_inputs_of(others), *derived], model)
    aside = {name: own for name, own in free.items() if set(own.input_params) - slow}
    main = [name for name in model.likelihood if name not in aside]
    if not main:
        return as_it_stands(info, model, gaussians)

    fast = _fast_among(filter(lambda name: is_root(info, name), slow), model, gaussians)
    codes = [Evaluation(_for_camb(_opened(info, main, slow), info), tuple(sorted(gaussians)), fast)]
    if aside:
        own = _opened(info, aside, _with_sources(_inputs_of(aside.values()), model))
        own["params"] = {
            k: x | {"derived": False} if "value" in x else x for k, x in own["params"].items()
        }
        codes.append(Evaluation(own | {"theory": {}}, (), {}))
    return codes


def is_root(info: Info, name: str) -> bool:
    """Whether it is sampled or a number, and so is no function of others."""
    entry = info["params"].get(name, {})
    return entry.get("prior") is not None or isinstance(entry.get("value"), numbers.Real)


def _inputs_of(components: Iterable[Any]) -> list[str]:
    return [name for own in components for name in own.input_params]


def _with_sources(names: Iterable[str], model: Any) -> set[str]:
    found, sources = set(names), sources_of_parameters(model)
    while more := {other for name in found for other in sources.get(name, ())} - found:
        found |= more
    return found


def _fast_among(
    names: Iterable[str], model: Any, gaussians: dict[str, Gaussian]
) -> dict[str, float]:
    """The nuisance parameters of known vectors that nothing else reads."""
    known = {model.likelihood[k]: own.nuisance for k, own in gaussians.items() if own.nuisance}
    read = set().union(*sources_of_parameters(model).values())
    for own in model.components:
        read |= set(own.input_params) - ({known[own].name} if own in known else set())
    wanted = set(names) - read
    return {own.name: own.typical for own in known.values() if own.name in wanted}


def _opened(info: Info, likelihoods: Collection[str], names: set[str]) -> Info:
    params = {}
    for name in sorted(names & info["params"].keys()):
        entry = {k: x for k, x in info["params"][name].items() if k in _OF_MEANING}
        if is_root(info, name):
            entry = {k: entry[k] for k in ("drop",) if entry.get(k)} | {"prior": _ANYTHING}
        params[name] = entry
    own = {"params": params, "likelihood": {name: info["likelihood"][name] for name in likelihoods}}
    return {name: block for name, block in info.items() if name != "prior"} | own


def _for_camb(info: Info, given: Info) -> Info:
    """With the usual extensions among its parameters, so that LambdaCDM is nested in them."""
    if list(info.get("theory", ())) != ["camb"]:
        return info
    options = dict(info["theory"]["camb"] or {})
    arguments = dict(options.get("extra_args") or {})
    lacking = NEUTRAL.keys() - info["params"].keys() - arguments.keys()
    values = {k: given["params"].get(k, {"value": x}).get("value") for k, x in NEUTRAL.items()}
    if all(values[k] == NEUTRAL[k] and k not in arguments for k in ("w", "wa")):
        # For a constant vacuum, CAMB's two models of dark energy are the same.
        arguments.setdefault("dark_energy_model", "ppf")
    params = info["params"] | {name: {"prior": _ANYTHING} for name in sorted(lacking)}
    return info | {"params": params, "theory": {"camb": options | {"extra_args": arguments}}}
