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


class Wrapping(mj.Linear):
    """A user's integrator, whose ``repr`` runs over several lines."""

    inner: mj.Integrator
    label: str


class Shifted(mj.Importance):
    shift: float

    def __init__(self, shift):
        super().__init__(256)
        self.shift = shift


def wrapped(samples=512):
    method = Wrapping(
        mj.Importance(samples, 0.1 + 0.2), "a label that is long enough to be wrapped"
    )
    line = mj.Model(lambda p: p["b"] * TIMES, {"b": dist.Normal(0, 2)})
    options = {"realisations": 2, "compression": "moped", "method": method}
    return _arguments({"line": line}, "line") | options


def methods():
    """``methods.json`` holds what an earlier release stored for each."""
    return [
        None,
        mj.Linear(),
        mj.Laplace(),
        mj.Importance(),
        mj.Importance(1000),
        mj.Importance(tolerance=1e-05),
        mj.SMC(),
        mj.SMC(64, 2, 30),
        mj.SMC(moves=64),
        mj.Nested(),
        mj.Nested(64, 2, 30),
        Shifted(1.0),
        Shifted(2.0),
        wrapped()["method"],
        wrapped(256)["method"],
        Wrapping(Wrapping(wrapped()["method"], "a b"), ""),
        Wrapping(Wrapping(wrapped()["method"], "ab"), ""),
    ]
