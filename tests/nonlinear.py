"""Seeded nonlinear problems, with evidences by quadrature in NumPy alone.

Each mean is an amplitude times a shape with two parameters. The amplitude integrates in closed
form, and the other two on a grid that is subdivided where the mass is.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy.special import log_ndtr, logsumexp

import moped_jax as mj

TIMES = np.linspace(0, 1, 200)


def line(xp, centre, log_width):
    return xp.exp(-0.5 * ((TIMES - centre) / 10**log_width) ** 2)


def chirp(xp, frequency, rate):
    return xp.sin(2 * np.pi * (frequency + rate * TIMES) * TIMES)


def transit(xp, middle, duration):
    return (xp.tanh((xp.abs(TIMES - middle) - duration / 2) / 0.004) - 1) / 2


def exponentials(xp, log_fast, log_slow):
    return xp.exp(-TIMES / 10**log_fast) + 0.5 * xp.exp(-TIMES / 10**log_slow)


def broken_power_law(xp, knee, slope):
    ratio = (TIMES + 0.1) / knee
    return xp.where(ratio < 1, ratio**-0.5, ratio**-slope)


FAMILIES = {
    line: ((0.05, 0.95), (-2.4, -1.0)),
    chirp: ((2.0, 20.0), (0.0, 15.0)),
    transit: ((0.1, 0.9), (0.02, 0.2)),
    exponentials: ((-2.0, -0.5), (-1.5, 0.5)),
    broken_power_law: ((0.2, 1.0), (0.5, 4.0)),
}


@dataclasses.dataclass(frozen=True)
class Nonlinear:
    shape: object
    strong: bool
    good_fiducial: bool
    model: mj.Model
    data: np.ndarray
    bounds: np.ndarray

    @property
    def noise(self):
        return mj.DiagonalNoise(sigma=np.ones(len(TIMES)))

    def log_evidence(self, cells=240):
        (_, most), *bounds = self.bounds
        low, width = np.array(bounds)[:, 0], np.ptp(bounds, axis=1)

        def log_marginal(points):
            shapes = self.shape(np, *(low + width * points).T[..., None])
            norm = np.linalg.norm(shapes, axis=1)
            match = shapes @ self.data / norm
            # Of the two equal forms of the truncated Gaussian's mass, the one in the lower tail.
            ends = np.sort(np.where(match < 0, -1, 1) * np.array([-match, most * norm - match]), 0)
            upper, lower = log_ndtr(ends[1]), log_ndtr(ends[0])
            mass = upper + np.log1p(-np.exp(lower - upper))
            return match**2 / 2 + mass + np.log(np.sqrt(2 * np.pi) / (norm * most))

        def weigh(points, side):
            parts = np.array_split(points, len(points) // 500)
            return np.concatenate([log_marginal(part) for part in parts]) + 2 * np.log(side)

        def grid(count):
            axis = (np.arange(count) + 0.5) / count - 0.5
            return np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)

        points, side, settled = grid(cells) + 0.5, 1 / cells, []
        for _ in range(3):
            log_masses = weigh(points, side)
            order = np.argsort(-log_masses)
            settled.append(log_masses[order[3000:]])
            points, side = (points[order[:3000], None] + side * grid(3)).reshape(-1, 2), side / 3
        null = -0.5 * (self.data @ self.data + len(TIMES) * np.log(2 * np.pi))
        return null + logsumexp(np.concatenate([*settled, weigh(points, side)]))


def nonlinear(seed):
    """Consecutive seeds go through the families, then weak and strong, then good and bad."""
    rng = np.random.default_rng(seed)
    shape = list(FAMILIES)[seed % 5]
    strong, good = seed // 5 % 2 == 1, seed // 10 % 2 == 0
    truth = rng.uniform(*np.transpose(FAMILIES[shape]))
    signal = shape(np, *truth)
    amplitude = (rng.uniform(10, 40) if strong else rng.uniform(2, 6)) / np.linalg.norm(signal)
    bounds = np.array([(0, amplitude * rng.uniform(1.5, 5)), *FAMILIES[shape]])
    fiducial = (amplitude, *truth) if good else rng.uniform(*bounds.T)
    model = mj.Model(
        lambda p: p["A"] * shape(jnp, p["u"], p["v"]),
        {name: dist.Uniform(*ends) for name, ends in zip("Auv", bounds, strict=True)},
        dict(zip("Auv", fiducial, strict=True)),
    )
    data = amplitude * signal + rng.normal(size=len(TIMES))
    return Nonlinear(shape, strong, good, model, data, bounds)
