"""The JAXNS sampler behind ``numpyro.contrib.nested_sampling``, in a form that compiles.

NumPyro's own ``run`` trims the samples to their number, which ``jit`` cannot do.
"""

import functools
import importlib
import logging
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from moped_jax.backend.devices import present_devices


class JaxnsRun(NamedTuple):
    log_evidence: Array
    error: Array
    positions: Array
    log_weights: Array
    log_likelihoods: Array
    ran_out: Array


def run_jaxns(
    log_likelihood: Callable[[Array], Array], dimension: int, live: int, steps: int, key: Array
) -> JaxnsRun:
    """Integrate over a standard normal prior."""
    contrib, normal = import_jaxns(), dist.Normal()

    def prior() -> Any:
        cube = contrib.tfpd.Uniform(jnp.zeros(dimension), jnp.ones(dimension))
        return (yield contrib.Prior(cube, name="cube"))

    sampler = contrib.DefaultNestedSampler(
        model=contrib.Model(prior, lambda cube: log_likelihood(normal.icdf(cube))),
        num_live_points=live,
        max_samples=live * steps,
        difficult_model=True,  # the default shrinks slices to their midpoints, and ln Z runs high
        num_slices=max(12, 5 * dimension),
        devices=present_devices()[:1],
    )
    ending = contrib.TerminationCondition(dlogZ=1e-3)
    reason, state = sampler(jax.random.split(key)[0], term_cond=ending)
    found = sampler.to_results(termination_reason=reason, state=state, trim=False)
    return JaxnsRun(
        found.log_Z_mean,
        found.log_Z_uncert,
        normal.icdf(found.samples["cube"]),
        found.log_dp_mean,
        found.log_L_samples,
        reason & 1 > 0,
    )


@functools.cache
def import_jaxns() -> Any:
    root = logging.getLogger()
    level, handlers = root.level, root.handlers[:]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            return importlib.import_module("numpyro.contrib.nested_sampling")
    except ImportError as error:
        raise ImportError(
            "NumPyroNested() needs JAXNS 2.6. Install it with: pip install 'moped-jax[jaxns]' "
            "(or pip install 'jaxns>=2.6.9,<3'). Nested() needs no extra."
        ) from error
    finally:  # JAXNS configures logging for the whole program when it is imported
        root.setLevel(level)
        root.handlers[:] = handlers
