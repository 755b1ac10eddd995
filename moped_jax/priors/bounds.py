"""The least and the greatest value that each parameter's prior allows."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from moped_jax.backend.distributions import is_all_numpyros
from moped_jax.backend.floats import float_type
from moped_jax.backend.tracers import at_once, is_traced
from moped_jax.base.inputs import Shape
from moped_jax.priors.entries import Entries, Template, is_conditional, looked_at
from moped_jax.priors.maps.base import apply
from moped_jax.priors.maps.building import is_monotone
from moped_jax.priors.maps.calling import WRAPPERS

Ends = tuple[Any, Any]
Bounds = dict[str, Ends]

_OPEN = -np.inf, np.inf
_OF_EACH_VALUE = {
    type(constraints.simplex): (0.0, 1.0),
    type(constraints.positive_ordered_vector): (0.0, np.inf),
    **dict.fromkeys(map(type, (constraints.corr_matrix, constraints.corr_cholesky)), (-1.0, 1.0)),
    **dict.fromkeys(map(type, (constraints.sphere, constraints.l1_ball)), (-1.0, 1.0)),
}


def bounds_of(entries: Entries, template: Template) -> Bounds:
    """In each free parameter's shape. One is infinite if it is absent, or moves with others."""

    def staying(distribution: dist.Distribution) -> Ends:
        low, high = ends_of(distribution)
        return -np.inf if is_traced(low) else low, np.inf if is_traced(high) else high

    found = {}
    for name, like in template.items():
        look = staying if is_conditional(entries[name]) else ends_of
        low, high = looked_at(look, entries, name, template)
        found[name] = _filled(low, like.shape), _filled(high, like.shape)
    return found


def _filled(end: Any, shape: Shape) -> Any:
    if is_traced(end):
        return jnp.broadcast_to(jnp.asarray(jax.lax.stop_gradient(end), float_type()), shape)
    return np.full(shape, np.asarray(end), float_type())


def ends_of(d: Any) -> Ends:
    if isinstance(d, WRAPPERS):
        return ends_of(d.base_dist)
    if isinstance(d, dist.GaussianCopula):
        return ends_of(d.marginal_dist)
    if isinstance(d, dist.MixtureGeneral):  # whose `support` is that of its first component
        return _spanning([ends_of(own) for own in d.component_distributions])
    # A user's class may hold tracers that it does not declare.
    declared = at_once(_declared, d) if is_all_numpyros(d) else _declared(d)
    if type(d) is not dist.TransformedDistribution or not is_monotone(d.transforms):
        return declared
    # Its `support` is that of its last transform, whatever that is given.
    moved = [at_once(apply, d.transforms, end) for end in ends_of(d.base_dist)]
    ends = _spanning([(end, end) for end in moved])
    # If that is traced, the declared end may still be known.
    pairs = zip(ends, declared, _OPEN, strict=True)
    return tuple(
        own if is_traced(end) and not is_traced(own) and np.any(own != none) else end
        for end, own, none in pairs
    )


def _declared(d: Any) -> Ends:
    try:
        support = d.support
    except NotImplementedError:
        return _OPEN
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    low, high = _OF_EACH_VALUE.get(type(support), _OPEN)
    return getattr(support, "lower_bound", low), getattr(support, "upper_bound", high)


def _spanning(pairs: list[Ends]) -> Ends:
    lows, highs = zip(*pairs, strict=True)
    low, high = (jnp if is_traced(ends) else np for ends in (lows, highs))
    return functools.reduce(low.minimum, lows), functools.reduce(high.maximum, highs)
