"""NumPyro's nested sampler, which is built on JAXNS."""

import functools
import importlib
import logging
import warnings
from typing import Any, ClassVar
from unittest import mock

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array

from moped_jax.inputs import TURN_ON_FLOAT64, as_count
from moped_jax.integrators.base import Evidence, Integrator, Target
from moped_jax.integrators.review import review
from moped_jax.posterior import thin
from moped_jax.status import Status

_MOST_PARAMETERS = 16


class NumPyroNested(Integrator):
    """``numpyro.contrib.nested_sampling``. It needs the ``jaxns`` extra, and float64.

    Its slices do not adapt to the posterior's shape. With more than 16 parameters they mix too
    slowly, ln Z tends to come out high, and the result is flagged.

    Args:
        live_points: The default is 256.
        max_steps: The most halvings of the volume. The default is 60 plus 10 for each parameter.
    """

    live_points: int | None
    max_steps: int | None
    gradient: ClassVar[str] = "posterior"

    def __init__(self, live_points: int | None = None, max_steps: int | None = None):
        self.live_points = None if live_points is None else as_count(live_points, "live_points", 16)
        self.max_steps = None if max_steps is None else as_count(max_steps, "max_steps")
        if not jax.config.read("jax_enable_x64"):
            raise RuntimeError(f"NumPyroNested() works only in float64. {TURN_ON_FLOAT64}")
        _contrib()

    def __call__(self, target: Target, key: Array) -> Evidence:
        dimension = target.dimension
        live_points = self.live_points or 256
        max_samples = live_points * (self.max_steps or 60 + 10 * dimension)

        def model() -> None:
            z = numpyro.sample("z", dist.Normal(0.0, 1.0).expand([dimension]).to_event(1))
            numpyro.factor("likelihood", target.log_likelihood(z))

        contrib = _contrib()
        sampler = contrib.NestedSampler(
            model,
            constructor_kwargs={
                "num_live_points": live_points,
                "max_samples": max_samples,
                # The default shrinks slices to their midpoints, which biases ln Z upwards.
                "difficult_model": True,
                "num_slices": max(12, 5 * dimension),
                "devices": jax.local_devices()[:1],
            },
            termination_kwargs={"dlogZ": 1e-3},
        )
        review_key, key = jax.random.split(key)

        class Untrimmed(contrib.DefaultNestedSampler):  # type: ignore[name-defined]
            def to_results(self, **arguments: Any) -> Any:
                return super().to_results(**arguments, trim=False)

        # Trimming the samples to their number is the one step that cannot be compiled.
        with mock.patch.object(contrib, "DefaultNestedSampler", Untrimmed):
            sampler.run(key)
        results = sampler._results  # NumPyro has no public way to the evidence
        chosen = thin(results.log_dp_mean, 4096)
        prior_draws = jax.random.normal(review_key, (2048, dimension))
        flat = _has_ties(target.map(target.log_likelihood, prior_draws))
        flat |= jnp.mean(results.log_L_samples[chosen] == results.log_L_samples[chosen[-1]]) > 0.02
        result = target.evidence(
            results.log_Z_mean,
            results.log_Z_uncert,
            results.samples["z"][chosen],
            jnp.zeros(len(chosen)),
            Status.OUT_OF_STEPS.where(results.termination_reason & 1 > 0)
            | Status.POOR_MIXING.where(dimension > _MOST_PARAMETERS)
            | Status.PLATEAU.where(flat),
        )
        return review(target, review_key, result)


def _has_ties(values: Array) -> Array:
    ordered = jnp.sort(values)
    return jnp.mean(ordered[1:] == ordered[:-1]) > 0.01


@functools.cache
def _contrib() -> Any:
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
