"""Refuse a prior that gives no evidence, and a fiducial that lies outside its prior."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.constraints import is_dependent
from scipy import special

from moped_jax.backend.distributions import declared_fields, is_all_numpyros, is_masked, kind_of
from moped_jax.backend.floats import float_type
from moped_jax.backend.tracers import at_once, is_traced, known
from moped_jax.base.inputs import Parameters
from moped_jax.priors.maps.base import MOST_UNRESOLVED, apply, undo
from moped_jax.priors.maps.building import is_monotone
from moped_jax.priors.maps.calling import HOLDERS, WRAPPERS, parts_within

_NOT_UNDONE = 0.02
"""Rounding in a tail keeps an inverse from undoing a few draws, but not this share of them."""
_NEEDS = "but an evidence needs continuous, normalised priors."
_IMPROPER = f"which is improper, {_NEEDS}"
_REFUSED: list[tuple[Any, str]] = [
    (dist.ImproperUniform | dist.Unit, f"{_IMPROPER} Give it a range or a width."),
    (dist.Delta, f"which is one point, {_NEEDS} To fix a parameter, give its number."),
    (
        dist.HurdleProbs | dist.HurdleLogits | dist.ZeroInflatedProbs | dist.ZeroInflatedLogits,
        f"which puts mass on zero itself, {_NEEDS} Make one model for zero and one for the rest.",
    ),
    (
        dist.LeftCensoredDistribution
        | dist.RightCensoredDistribution
        | dist.IntervalCensoredDistribution,
        f"which is a likelihood for censored data, {_NEEDS} Use a TruncatedDistribution.",
    ),
]


def check_distribution(distribution: dist.Distribution, name: str) -> None:
    for part in parts_within(distribution):
        _check_part(part, f"`prior[{name!r}]` {'is' if part is distribution else 'holds'}")


def has_valid_arguments(distribution: dist.Distribution) -> Array:
    """In JAX, for a distribution whose arguments are traced, which NumPyro does not check."""
    tests = [jnp.asarray(True)]
    for d in parts_within(distribution):
        for name, allowed in d.arg_constraints.items():
            if vars(d).get(name) is not None and not is_dependent(allowed):
                tests.append(jnp.all(allowed(vars(d)[name])))
        if vars(d).get("low") is not None and vars(d).get("high") is not None:
            tests.append(jnp.all(d.low < d.high))
    return jnp.stack(tests).all()


def _check_part(d: Any, opening: str) -> None:
    subject = f"{opening} {type(d).__name__}"
    for kinds, fault in _REFUSED:
        if isinstance(d, kinds):
            raise TypeError(f"{subject}, {fault}")
    if is_masked(d):
        raise TypeError(f"{subject}, {_IMPROPER} Remove the `mask`.")
    if not isinstance(d, HOLDERS) and d.support is not None and d.is_discrete:
        raise TypeError(
            f"{subject}, which is discrete, {_NEEDS} Make one model for each value, or "
            "sum over the values in a LikelihoodModel."
        )
    if isinstance(d, dist.Uniform) and not is_traced((d.low, d.high)):
        width = known(d.high) - known(d.low)
        if not np.all(np.isfinite(width) & (width > 0)):
            raise ValueError(f"{subject}, which needs finite bounds with low < high.")
    if kind_of(d):
        _check_parameters(d, subject)
    for name in vars(d).keys() & vars(type(d)).keys():
        declared = name in declared_fields(d)
        if not declared and not is_all_numpyros(d) and isinstance(vars(type(d))[name], float | int):
            raise TypeError(
                f"{subject}, whose `{name}` would fall back to the value in its class on the way "
                "through JAX. Name it in the class's `pytree_data_fields`."
            )


def _check_parameters(d: Any, subject: str) -> None:
    """NumPyro lets an infinite scale pass, and any other if its validation is off."""
    for name in ("scale", "rate"):
        value = known(vars(d).get(name, 1))
        if not np.all(np.isfinite(value) & (value > 0)):
            raise ValueError(f"{subject}, which needs a finite, positive `{name}`.")
    lost = np.zeros(0)
    if isinstance(d, dist.Gamma) and not is_traced((d.concentration, d.rate)):
        lost = special.gammainc(known(d.concentration), np.finfo(float_type()).tiny * known(d.rate))
    elif isinstance(d, dist.StudentT | dist.MultivariateStudentT):
        lost = 2 * special.stdtr(known(d.df), -1e17)
    if np.any(lost > MOST_UNRESOLVED):
        raise ValueError(
            f"{subject}, which integrates to {1 - lost.max():.4g} over the values that floating "
            "point can resolve. Use a less extreme prior, or put it on the logarithm."
        )


def check_one_to_one(distribution: dist.Distribution, name: str) -> None:
    """Refuse a ``log_prob`` that counts only one of the ways to a value, as for a square."""
    for d in parts_within(distribution):
        if kind_of(d) is not dist.TransformedDistribution or is_traced(d):
            continue
        if is_monotone(d.transforms):
            continue
        if at_once(_share_not_undone, d) > _NOT_UNDONE:
            raise ValueError(
                f"The transforms of `prior[{name!r}]` are not one to one, so NumPyro's `log_prob` "
                "is not its density. Use `prior_transform`, or transform the value in the model."
            )


def _share_not_undone(d: Any) -> Any:
    start = d.base_dist.sample(jax.random.key(0), (256,))
    again = undo(d.transforms, apply(d.transforms, start))
    return np.mean(~np.isclose(again, start, rtol=0.01, atol=1e-3 * np.std(start)))


def log_density(d: Any, value: Array) -> Array:
    """``log_prob``, but -inf outside the support, where NumPyro gives a number or NaN.

    NumPyro takes the support of a MixtureGeneral from its first component alone.
    """
    kind = kind_of(d)
    if kind is dist.MixtureGeneral:
        parts = [log_density(component, value) for component in d.component_distributions]
        weights = jax.nn.log_softmax(d.mixing_distribution.logits)
        return jax.nn.logsumexp(jnp.stack(jnp.broadcast_arrays(*parts), -1) + weights, -1)
    if kind in WRAPPERS:
        folded = len(d.event_shape) - len(d.base_dist.event_shape)
        return log_density(d.base_dist, value).sum(tuple(range(-folded, 0)))
    return jnp.where(d.support(value), d.log_prob(value), -jnp.inf)


def _is_inside(d: Any, value: np.ndarray) -> Any:
    """For each member of the batch, or for each of its values."""
    if kind_of(d) is dist.MixtureGeneral:
        parts = [_is_inside(component, value) for component in d.component_distributions]
        leading = value.shape[: value.ndim - len(d.event_shape)]
        return np.any([np.reshape(part, (*leading, -1)).all(-1) for part in parts], 0)
    return _is_inside(d.base_dist, value) if kind_of(d) in WRAPPERS else d.support(value)


def check_inside(fiducial: Parameters, prior: Mapping[str, dist.Distribution]) -> None:
    for name, value in fiducial.items():
        if is_traced((value, prior[name])):
            continue
        with jax.ensure_compile_time_eval():
            inside = np.all(_is_inside(prior[name], np.asarray(value)))
        if not inside:
            raise ValueError(
                f"`fiducial[{name!r}]` = {value} lies outside its prior, whose support is "
                f"{prior[name].support}. Move the fiducial or widen the prior."
            )
