"""With these calls an earlier release wrote each pickle here, under the name of its function."""

import jax
import numpy as np
import numpyro.distributions as dist

import moped_jax as mj

X, SIGMA, WIDTH = np.linspace(0, 1, 20), 0.3, 3.0
DATA = {"A": 0.5 * X + 0.3 * np.cos(40 * X), "B": X + 0.3 * np.sin(40 * X)}
COVARIANCE = SIGMA**2 * (np.eye(20) + 0.2)


def _line(mean=lambda p: p["b"] * X):
    return mj.Model(mean, {"b": dist.Normal(0, WIDTH)})


def _slow_line():
    return _line(mj.external_mean(lambda p: p["b"] * X, 20))


def _noise():
    return mj.DiagonalNoise(sigma=np.full(20, SIGMA))


def comparison():
    result = mj.compare(_slow_line(), DATA["A"], _noise(), key=jax.random.key(0))
    return result, result.emulation, result.check, result.fit, result.information


def study():
    options = {"realisations": 4, "key": jax.random.key(0), "parameters": {"b": 1.0}}
    return mj.study(_slow_line(), "model", _noise(), **options)


def tension():
    model = _line(lambda p: dict.fromkeys(DATA, p["b"] * X))
    noise = dict.fromkeys(DATA, _noise())
    return mj.tension(model, DATA, noise, key=jax.random.key(0), realisations=8)


def compression():
    return mj.moped(_line(), mj.DenseNoise(COVARIANCE)).with_data(DATA["A"])


def evidence():
    return mj.evidence(_line(), DATA["A"], _noise(), key=jax.random.key(0))


def noises():
    draws = np.random.default_rng(0).normal(size=(60, 20))
    return [
        _noise(),
        mj.DenseNoise(COVARIANCE),
        mj.PrecisionNoise(np.linalg.inv(COVARIANCE)),
        mj.LowRankNoise(sigma=np.full(20, SIGMA), factor=np.full((20, 1), SIGMA * 0.2**0.5)),
        mj.BlockNoise([_noise().select(np.arange(10))] * 2),
        mj.StationaryNoise(1 + np.arange(11.0), 20),
        mj.EstimatedNoise(draws),
    ]


def methods():
    return [
        mj.Linear(),
        mj.Laplace(),
        mj.Importance(),
        mj.Importance(1000, 0.05),
        mj.SMC(64, 2, 30),
        mj.Nested(64, 3, 30),
    ]
