"""Choose the map for a distribution, by taking it apart."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.tree_util import Partial
from numpyro.distributions import transforms

from moped_jax.backend.distributions import is_all_numpyros, is_inverse, kind_of, with_float_arrays
from moped_jax.backend.programs.snapshots import real_snapshot
from moped_jax.backend.tracers import at_once, is_traced, known
from moped_jax.base.inputs import Shape
from moped_jax.priors.maps import families
from moped_jax.priors.maps.agreement import agrees, draw
from moped_jax.priors.maps.base import Chained, CorrelatedGaussian, PriorMap, apply, chained, undo
from moped_jax.priors.maps.calling import WRAPPERS, floats, parts_within
from moped_jax.priors.maps.densities import from_density
from moped_jax.priors.maps.mixtures import Alone, Switched, blended

_TRUNCATED = (
    dist.LeftTruncatedDistribution,
    dist.RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution,
    dist.LeftTruncatedGamma,
    dist.RightTruncatedGamma,
    dist.TwoSidedTruncatedGamma,
)
_MIXTURES = (dist.MixtureSameFamily, dist.MixtureGeneral)
_COPULAS = (dist.GaussianCopula, dist.GaussianCopulaBeta)
_MONOTONE = (
    transforms.AffineTransform,
    transforms.ExpTransform,
    transforms.IdentityTransform,
    transforms.SigmoidTransform,
    transforms.SoftplusTransform,
)
_AFFINE = (
    transforms.AffineTransform,
    transforms.DiscreteCosineTransform,
    transforms.HaarTransform,
    transforms.IdentityTransform,
    transforms.LowerCholeskyAffine,
    transforms.PackRealFastFourierCoefficientsTransform,
    transforms.PermuteTransform,
    transforms.RealFastFourierTransform,
    transforms.RecursiveLinearTransform,
    transforms.ReshapeTransform,
    transforms.ZeroSumTransform,
)


def map_for(distribution: dist.Distribution, name: str, varies: bool = False) -> PriorMap:
    """The best map for a checked distribution, compared with its sampler.

    One that ``varies`` with other parameters is made at every point, so cannot be fitted to draws.
    """
    if varies and (fitted := _fitted_part(distribution)) is not None and is_traced(fitted):
        raise TypeError(
            f"{_subject(fitted, name)} is known only by its density, so its arguments cannot "
            "depend on other parameters. Give it fixed ones, and shift or scale it in the model."
        )
    prior_map = _map(distribution, tuple(distribution.batch_shape), name)
    core: Any = distribution
    while kind_of(core) in WRAPPERS:
        core = core.base_dist
    # With traced values the check would run at every call. A user's class has had its own.
    if _needs_check(core) and not is_traced(prior_map):
        same = core.shape() == distribution.shape()
        own = prior_map if same else _map(core, tuple(core.batch_shape), name)
        _check_against_sampler(own, core, name)
    return prior_map


def _fitted_part(d: Any) -> Any:
    """The first distribution within this one for which ``_map`` has no recipe, or None."""
    known = (*families.CLOSED, *families.DERIVED, *WRAPPERS, *_TRUNCATED, *_COPULAS, *_MIXTURES)
    return next(
        (p for p in parts_within(d) if not (kind_of(p) in known or _is_chain(kind_of(p)))), None
    )


def _needs_check(d: Any) -> bool:
    """Whether the map is more than the sampler's own formula, or the original's own density."""
    kind = kind_of(d)
    if kind in WRAPPERS:
        return _needs_check(d.base_dist)
    if _is_chain(kind):
        return _needs_check(d.base_dist) or not is_monotone(d.transforms)
    return kind in (*families.DERIVED, *_MIXTURES)


def _check_against_sampler(prior_map: PriorMap, distribution: dist.Distribution, name: str) -> None:
    try:
        draws = draw(distribution, 2**11)
    except ImportError:  # a truncated Student t or gamma is sampled by TensorFlow Probability
        return
    if not np.all(known(agrees(prior_map, draws))):
        fault = "draws NaN" if np.isnan(known(draws)).any() else "could not be reproduced"
        raise ValueError(
            f"{_subject(distribution, name)} {fault}. Check that its parameters are valid and not "
            "extreme, and that each of its transforms is defined for all that comes before it."
        )


def _map(d: Any, batch: Shape, name: str) -> PriorMap:
    """The map for independent copies of a distribution that fill the shape ``batch``."""
    kind = kind_of(d)
    if kind in WRAPPERS:
        folded = d.event_shape[: len(d.event_shape) - len(d.base_dist.event_shape)]
        return _map(d.base_dist, batch + tuple(folded), name)
    if _is_chain(kind):
        return _chain(d, batch, name)
    if kind in families.CLOSED:
        return families.CLOSED[kind](with_float_arrays(d), batch)
    if kind in families.DERIVED:
        return at_once(families.DERIVED[kind], with_float_arrays(d), batch)
    if kind in _TRUNCATED and kind_of(d.base_dist):
        closed = kind_of(d.base_dist) in families.CLOSED and not _is_far_out(d)
        builder = families.quantile if closed else families.truncated
        return at_once(builder, with_float_arrays(d), batch)
    if kind in _MIXTURES and kind_of(d.mixing_distribution):
        return _mixture(d, batch, name)
    if kind in _COPULAS:
        shape = batch + tuple(d.event_shape)
        if (marginals := _map(d.marginal_dist, shape, name)).is_monotone:
            arrays = with_float_arrays((0.0, d.base_dist.scale_tril))
            return families.Copula(shape, CorrelatedGaussian(shape, *arrays), marginals)
    return from_density(d, batch, _subject(d, name))


def _subject(distribution: dist.Distribution, name: str) -> str:
    return f"The prior of {name!r}, {type(distribution).__name__},"


def _is_far_out(d: Any) -> bool:
    """Whether a cut leaves so little of a distribution that its own quantile may underflow."""
    low, high = getattr(d, "low", -np.inf), getattr(d, "high", np.inf)
    arrays = d.base_dist.loc, d.base_dist.scale, low, high
    if is_traced(arrays):
        return False
    loc, scale, low, high = map(known, arrays)
    return bool(np.any(np.maximum(low - loc, loc - high) > 8 * scale))


def _is_chain(kind: type | None) -> bool:
    return kind is not None and issubclass(kind, dist.TransformedDistribution)


def _chain(d: Any, batch: Shape, name: str) -> PriorMap:
    """The steps are run forwards, as the sampler runs them, so they need no inverse or Jacobian."""
    base, steps = _map(d.base_dist, batch, name), d.transforms
    before, after = floats(batch + tuple(d.base_dist.event_shape)), floats(batch + d.event_shape)
    monotone = is_monotone(steps) or kind_of(d) is dist.InverseGamma
    if not monotone:
        result = jax.eval_shape(lambda value: apply(steps, value), before)
        if getattr(result, "shape", None) != after.shape or result.dtype.kind != "f":
            names = ", ".join(type(step).__name__ for step in steps)
            raise TypeError(
                f"{_subject(d, name)} must give real numbers of shape {after.shape}, but {names} "
                f"gives {result}. Put the prior on real values, and transform them in the model."
            )
    if is_all_numpyros(steps):
        affine = _all_among(steps, _AFFINE)
        return chained(base, *with_float_arrays(steps), affine=affine, monotone=monotone)
    try:
        backward: Any = real_snapshot(functools.partial(undo, steps), after)
    except NotImplementedError:
        backward = Partial(_unknown, np.zeros(before.shape, before.dtype))
    return Chained(base, real_snapshot(functools.partial(apply, steps), before), backward)


def _unknown(like: Array, _: Array) -> Array:
    return jnp.full_like(like, jnp.nan)


def is_monotone(steps: Any) -> bool:
    """Whether these transforms are sure to act on each value alone, and to be one to one."""
    return _all_among(steps, _MONOTONE)


def _all_among(steps: Any, kinds: tuple[type, ...]) -> bool:
    def is_among(step: Any) -> bool:
        if type(step) is transforms.ComposeTransform:
            return _all_among(step.parts, kinds)
        if type(step) is transforms.IndependentTransform:
            return is_among(step.base_transform)
        # An inverse is NaN outside its domain, which only a check would find.
        undone = is_inverse(step) and kinds is _AFFINE
        return type(step.inv if undone else step) in kinds

    return all(map(is_among, steps))


def _mixture(d: Any, batch: Shape, name: str) -> PriorMap:
    def parts(batch: Shape) -> list[PriorMap]:
        if kind_of(d) is dist.MixtureSameFamily:
            return [_map(d.component_distribution, (*batch, d.mixture_size), name)]
        return [Alone(_map(c, batch, name), len(batch)) for c in d.component_distributions]

    weights = at_once(_weights, with_float_arrays(d.mixing_distribution))
    if not d.event_shape:
        own = parts(tuple(d.batch_shape))
        if all(part.is_monotone for part in own):
            moves = any(is_traced(part.support) for part in parts_within(d) if part is not d)
            return at_once(blended, own, weights, batch, is_traced((own, weights)), moves)
    return Switched(parts(batch), weights, batch)


def _weights(mixing: Any) -> Array:
    return mixing.probs / mixing.probs.sum(-1, keepdims=True)
