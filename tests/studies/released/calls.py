"""With these calls earlier releases wrote the folders here. ``given`` is from ``worker.run``."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import moped_jax as mj

TIMES = np.linspace(0, 1, 40)
WAVES = np.cos(np.outer(TIMES, np.arange(8.0) * 3))


def _arguments(models, truth):
    noise = mj.DiagonalNoise(sigma=np.ones(40))
    return {"models": models, "truth": truth, "noise": noise, "key": jax.random.key(0)}


def priors(waves=WAVES, **changes):
    """A linear model with no fiducial, under priors whose maps have changed since."""
    weights = dist.Categorical(np.array([0.3, 0.7]))
    prior = {
        "gamma": dist.Gamma(2, 3),
        "shares": dist.Dirichlet(np.array([2.0, 3, 4])),
        "mixture": dist.MixtureSameFamily(weights, dist.Normal(np.array([-1.0, 1]), 1)),
        "cut": dist.TruncatedNormal(0, 1, low=0.5),
        "logs": dist.LogUniform(0.5, 2).expand([2]),
    }
    model = mj.Model(lambda p: waves @ jnp.hstack([p[name] for name in prior]), prior | changes)
    truth = mj.Model(
        lambda p: p["b"] * TIMES + p["a"], {"b": dist.Exponential(), "a": dist.Normal()}
    )
    options = {"realisations": 2, "compression": "moped", "method": mj.Laplace()}
    return _arguments({"waves": model}, truth) | options


def fitted(fiducial=None):
    """A model whose fiducial is fitted, at either of two mirror modes."""
    prior = {"root": dist.Uniform(-2, 2)}
    model = mj.Model(lambda p: 3 * jnp.exp(-(p["root"] ** 2) * TIMES), prior, fiducial)
    return _arguments({"decay": model}, "decay") | {"realisations": 8, "compression": "moped"}


def conditional(spread=1.0):
    """The folder of version 2: a conditional prior, a fitted fiducial and a given integrator."""
    prior = {"rate": dist.Uniform(0, 2), "height": lambda p: dist.Normal(3 + p["rate"], spread)}
    model = mj.Model(lambda p: p["height"] * jnp.exp(-p["rate"] * TIMES), prior)
    line = mj.Model(lambda p: 3 + p["b"] * TIMES, {"b": dist.Normal(0, 2)})
    options = {"realisations": 4, "compression": "moped", "method": mj.Importance()}
    return _arguments({"decay": model, "line": line}, "decay") | options
