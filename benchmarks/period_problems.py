"""Searches for a period: sinusoids with truths by quadrature, and the EPRV3 evidence challenge."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import linalg, special

import moped_jax as mj
from benchmarks.plain import SHARED

ONE_PLANET = {1: -445.955, 2: -386.083, 3: -376.151}
"""ln Z to 0.007, for each data set of Nelson et al. (2020, arXiv:1806.04683)."""


class Sinusoid:
    """A sin(2 pi f t + phi) at uneven times from 0 to 1, in noise of unit variance."""

    def __init__(self, cycles, amplitude, seed=0, points=300):
        rng = np.random.default_rng(seed)
        self.cycles, self.times = cycles, np.sort(rng.uniform(size=points))
        angle = 2 * np.pi * (rng.uniform(1, cycles) * self.times + rng.uniform())
        self.data = amplitude * np.sin(angle) + rng.normal(size=points)

    def inputs(self):
        model = mj.Model(
            lambda p: p["A"] * jnp.sin(2 * jnp.pi * p["f"] * self.times + p["phi"]),
            {
                "A": dist.Uniform(0, 2),
                "f": dist.Uniform(1, self.cycles),
                "phi": dist.Uniform(0, 2 * np.pi),
            },
        )
        return model, self.data, mj.DiagonalNoise(sigma=np.ones(len(self.data)))

    def truth(self, steps=24, phases=96):
        """The amplitude in closed form, and the midpoint rule with so many steps in a cycle."""
        count = steps * (self.cycles - 1)
        frequencies = 1 + (np.arange(count) + 0.5) / steps
        turns, totals = np.exp(2j * np.pi * np.arange(phases) / phases), []
        for some in np.array_split(frequencies, 1 + count // 4096):
            waves = np.exp(2j * np.pi * some[:, None] * self.times)
            match = np.outer(waves @ self.data, turns).imag
            power = (len(self.times) - np.outer((waves**2).sum(1), turns**2).real) / 2
            best, root = match / power, np.sqrt(power)
            inside = special.ndtr(best * root) - special.ndtr((best - 2) * root)
            totals.append(special.logsumexp(best * match / 2, b=inside / root))
        scale = np.sqrt(2 * np.pi) / (2 * count * phases)
        nothing = -(self.data @ self.data + len(self.data) * np.log(2 * np.pi)) / 2
        return special.logsumexp(totals) + np.log(scale) + nothing


class Planets:
    """Radial velocities: an offset and Keplerian orbits, in correlated noise with a jitter."""

    def __init__(self, number, planets):
        self.planets = planets
        table = np.loadtxt(SHARED / "eprv3" / f"rvs_{number:04}.txt")
        self.days, self.data, sigma = table.T
        gaps = self.days[:, None] - self.days
        wobble = 3 * np.exp(-(np.sin(np.pi * gaps / 20) ** 2 / 0.25 + gaps**2 / 2500) / 2)
        self.covariance = wobble + np.diag(sigma**2)

    def orbit(self, xp, period, speed, e, periastron, anomaly):
        mean = 2 * np.pi * self.days / period + anomaly
        eccentric = mean + 0.85 * e * xp.sign(xp.sin(mean))
        for _ in range(6):
            eccentric -= (eccentric - e * xp.sin(eccentric) - mean) / (1 - e * xp.cos(eccentric))
        cosine, sine = xp.cos(eccentric), xp.sin(eccentric)
        along = (cosine - e) * xp.cos(periastron) - xp.sqrt(1 - e**2) * sine * xp.sin(periastron)
        return speed * (along / (1 - e * cosine) + e * xp.cos(periastron))

    def inputs(self):
        def shifted(high):
            less_one = dist.transforms.AffineTransform(-1.0, 1.0)
            return dist.TransformedDistribution(dist.LogUniform(1.0, high), less_one)

        def eccentricity(share):
            return jnp.sqrt(-0.08 * jnp.log1p(share * np.expm1(-12.5)))

        def mean(p):
            total = p["C"] + jnp.zeros(len(self.days))
            for i in range(self.planets):
                e = eccentricity(p[f"u{i}"])
                total += self.orbit(jnp, p[f"P{i}"], p[f"K{i}"], e, p[f"w{i}"], p[f"M{i}"])
            return total

        prior = {"C": dist.Uniform(-1000, 1000), "J": shifted(100.0)}
        for i in range(self.planets):
            prior |= {f"P{i}": dist.LogUniform(1.25, 1e4), f"K{i}": shifted(1000.0)}
            prior |= {f"u{i}": dist.Uniform(0, 1)}
            prior |= {f"{angle}{i}": dist.Uniform(0, 2 * np.pi) for angle in "wM"}
        identity = np.eye(len(self.days))
        model = mj.gaussian_model(mean, lambda p: self.covariance + p["J"] ** 2 * identity, prior)
        return model, self.data, None

    def in_numpy(self):
        """For the peers, on the unit cube, with the covariance diagonalised ahead as ours is."""
        levels, axes = linalg.eigh(self.covariance)

        def log_likelihood(u):
            residual = self.data - (2000 * u[0] - 1000)
            for period, speed, e, periastron, anomaly in u[2:].reshape(-1, 5):
                elements = 1.25 * 8000**period, 1000**speed - 1
                e = np.sqrt(-0.08 * np.log1p(e * np.expm1(-12.5)))
                residual -= self.orbit(
                    np, *elements, e, 2 * np.pi * periastron, 2 * np.pi * anomaly
                )
            variances = levels + (100 ** u[1] - 1) ** 2
            return -0.5 * np.sum((residual @ axes) ** 2 / variances + np.log(2 * np.pi * variances))

        return log_likelihood, lambda u: u, 2 + 5 * self.planets
