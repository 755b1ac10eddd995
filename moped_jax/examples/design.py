"""Two uses of the gradient of ln Z: to plan observations, and to fit a prior."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import optax
from jax import Array

from moped_jax.base.inputs import as_array, as_count, as_key
from moped_jax.core.evidence import evidence
from moped_jax.examples import toy
from moped_jax.integrators.importance import Importance
from moped_jax.models import Model
from moped_jax.noise import Noise


def best_times(key: Array, *, steps: int = 150) -> Array:
    """Times in [0, pi] that raise the expected ln B of the toy's true sine over its quadratic.

    Each step draws fresh noise, so that the times cannot fit any one realisation. There are
    several local maxima, and which is reached depends on the key.
    """
    noise, truth = toy.noise(), jax.tree.map(jnp.asarray, toy.TRUTH)
    rough = Importance(samples=1024, tolerance=0.2)  # the noise of the data swamps this error

    def log_bayes_factor(times: Array, deviation: Array, key: Array) -> Array:
        models = toy.models(times)
        data = models["sine"].mean(truth) + deviation
        sine = evidence(models["sine"], data, noise, key=key, method=rough)
        return sine.log_evidence - evidence(models["quadratic"], data, noise, key=key).log_evidence

    def expected(times: Array, key: Array) -> Array:
        noise_key, key = jax.random.split(key)
        # Most of the gradient's scatter is odd in the noise, so a mirrored pair cancels it.
        pair = jnp.outer(jnp.array([1.0, -1.0]), noise.sample(noise_key))
        return jax.lax.map(lambda deviation: log_bayes_factor(times, deviation, key), pair).mean()

    return jnp.sort(_climb(expected, jnp.asarray(toy.TIMES), as_key(key), steps, 0.2, (0, jnp.pi)))


def best_prior_width(data: Any, noise: Noise, key: Array, *, steps: int = 300) -> Array:
    """The width with most evidence, where each point has its own effect from Normal(0, width).

    This is empirical Bayes. The search starts at the root mean square of the data.
    """
    data = as_array(data, "data")

    def log_evidence(log_width: Array, key: Array) -> Array:
        prior = {"effects": dist.Normal(0, jnp.exp(log_width)).expand([len(data)])}
        return evidence(Model(lambda p: p["effects"], prior), data, noise, key=key).log_evidence

    return jnp.exp(_climb(log_evidence, 0.5 * jnp.log(jnp.mean(data**2)), as_key(key), steps, 0.1))


def _climb(
    objective: Callable[[Array, Array], Array],
    start: Array,
    key: Array,
    steps: int,
    rate: float,
    bounds: tuple[float, float] = (-jnp.inf, jnp.inf),
) -> Array:
    """Maximise ``objective(point, key)`` by Adam, with a new key at each step."""
    steps = as_count(steps, "steps", each=2)
    # Clipped, or one wild estimate of the gradient would shorten all of Adam's later steps.
    optimiser = optax.chain(optax.clip(1.0), optax.adam(optax.cosine_decay_schedule(rate, steps)))

    def step(carry: tuple[Array, Any], key: Array) -> tuple[tuple[Array, Any], None]:
        point, state = carry
        change, state = optimiser.update(-jax.grad(objective)(point, key), state)
        return (jnp.clip(point + change, *bounds), state), None

    return jax.lax.scan(step, (start, optimiser.init(start)), jax.random.split(key, steps))[0][0]
