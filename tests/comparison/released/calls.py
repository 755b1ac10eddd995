"""The call with which an earlier release wrote the files here, in format 1."""

import jax
import numpy as np
import numpyro.distributions as dist

import moped_jax as mj

X = np.linspace(0, 1, 20)
SIGMA, WIDTH = 0.3, 3.0
ONE, BATCH = 0.5 * X + 0.3 * np.cos(40 * X), np.outer([0.0, 1, 2], X) + 0.3 * np.cos(40 * X)


def compared(data):
    models = {
        "slope": mj.Model(lambda p: p["b"] * X, {"b": dist.Normal(0, WIDTH)}),
        "nothing": mj.Model(lambda p: 0 * X, {}),
    }
    noise = mj.DiagonalNoise(sigma=np.full(20, SIGMA))
    return mj.compare(models, data, noise, key=jax.random.key(0))
