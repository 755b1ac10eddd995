"""Slow codes with two parameters and one size, so that their tests share compiled programs."""

import time

import jax
import numpy as np
import numpyro.distributions as dist

import moped_jax as mj
from benchmarks.gauntlet.truths import average, log_normal

TIMES, SIGMA, KEY = np.linspace(0, 1, 60), 0.1, jax.random.key(0)
NOISE = mj.DiagonalNoise(sigma=np.full(60, SIGMA))
BOX, TRUE = [(0.0, 4.0), (0.0, 4.0)], {"u": 2.0, "v": 1.0}


def decay(u, v):
    return u * np.exp(-v * TIMES)


def constant(values, p):
    """A function that another process can import."""
    return values


def mock(mean=decay, shape=(), seed=0):
    return np.random.default_rng(seed).normal(mean(**TRUE), SIGMA, (*shape, 60))


def prior(box=BOX):
    return {name: dist.Uniform(*ends) for name, ends in zip("uv", box, strict=True)}


def exact(data, mean=decay, box=BOX):
    return average(lambda u, v: log_normal(data, mean(u, v), SIGMA).sum(-1), box).value


class Logged:
    """A code that notes its calls."""

    def __init__(self, mean=decay):
        self.mean, self.points = mean, []

    def __call__(self, p):
        self.points.append((p["u"], p["v"]))
        return self.mean(p["u"], p["v"])

    def model(self, box=BOX, fiducial=None, **options):
        return mj.Model(mj.external_mean(self, 60, **options), prior(box), fiducial)


def assert_right(result, truth, name="model"):
    error = result.log_evidence_error[name]
    assert result.reliable and abs(result.log_evidence[name] - truth) < 4 * error < 0.08


def running_out(monkeypatch, calls, mean=decay):
    """A code during whose call of this number an hour goes by."""
    code = Logged(mean)
    for name in ("time", "monotonic"):
        now = getattr(time, name)
        monkeypatch.setattr(time, name, lambda now=now: now() + 3600 * (len(code.points) >= calls))
    return code
