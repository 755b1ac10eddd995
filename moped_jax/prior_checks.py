"""Refuse a prior that gives no evidence, and a fiducial that lies outside its prior."""

from collections.abc import Mapping

import jax
import numpy as np
import numpyro.distributions as dist

from moped_jax.inputs import is_traced
from moped_jax.priors import Parameters


def check_prior(prior: Mapping[str, dist.Distribution]) -> None:
    if not isinstance(prior, Mapping):
        raise TypeError("`prior` must be a dict from parameter names to NumPyro distributions.")
    for name, distribution in prior.items():
        if not isinstance(name, str) or not isinstance(distribution, dist.Distribution):
            raise TypeError(
                f"`prior[{name!r}]` must be a NumPyro distribution under a string name, such as "
                f"numpyro.distributions.Uniform(0, 1); got {type(distribution).__name__}."
            )
        if distribution.is_discrete or isinstance(distribution, dist.Delta | dist.ImproperUniform):
            raise TypeError(
                f"`prior[{name!r}]` is {type(distribution).__name__}, but an evidence needs "
                "continuous, normalised priors. Put fixed values in the function itself."
            )
        if isinstance(distribution, dist.Uniform) and not is_traced(distribution):
            width = np.asarray(distribution.high) - np.asarray(distribution.low)
            if not np.all(np.isfinite(width) & (width > 0)):
                raise ValueError(f"`prior[{name!r}]` needs finite bounds with low < high.")


def check_inside(fiducial: Parameters, prior: Mapping[str, dist.Distribution]) -> None:
    for name, value in fiducial.items():
        if is_traced((value, prior[name])):
            continue
        with jax.ensure_compile_time_eval():
            inside = np.all(prior[name].support(np.asarray(value)))
        if not inside:
            raise ValueError(
                f"`fiducial[{name!r}]` = {value} lies outside its prior, whose support is "
                f"{prior[name].support}. Move the fiducial or widen the prior."
            )
