"""The paper's toy problem: a sine against a parabola, at 20 times with unit noise."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from moped_jax.models import Model
from moped_jax.noise import DiagonalNoise

TIMES = np.linspace(0, np.pi, 20)
TRUTH = {"E": 2.5, "F": 1.0}


def models(times: Any = TIMES) -> dict[str, Model]:
    """The two models, with Gaussian priors of standard deviation 10 about the fiducials."""

    def about(fiducial: dict[str, float]) -> tuple[dict, dict]:
        return {name: dist.Normal(value, 10.0) for name, value in fiducial.items()}, fiducial

    return {
        "sine": Model(lambda p: p["E"] * jnp.sin(p["F"] * times), *about({"E": 3.0, "F": 1.2})),
        "quadratic": Model(
            lambda p: p["a"] * times**2 + p["b"] * times, *about({"a": -1.5, "b": 4.7})
        ),
    }


def noise(size: int = len(TIMES)) -> DiagonalNoise:
    """Independent noise of unit variance."""
    return DiagonalNoise(sigma=np.ones(size))
