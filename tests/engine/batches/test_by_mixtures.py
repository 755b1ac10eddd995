"""Rows that bend in three parameters. The truths are sums in NumPy, with the height integrated."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import moped_jax as mj
from moped_jax.engine.batches import batch

TIMES, SIGMA, ROWS = np.linspace(0, 1, 40), 0.3, 24
RANGES = {"start": (0.2, 0.6), "rise": (0.02, 0.1), "fall": (0.1, 1.0)}


def shape(p, xp):
    since = TIMES - p["start"]
    return xp.exp(-since / p["fall"]) / (1 + xp.exp(-since / p["rise"]))


def truth(data, count=64):
    steps = (np.arange(count) + 0.5) / count
    axes = np.meshgrid(*(low + (high - low) * steps for low, high in RANGES.values()))
    shapes = shape({k: x.reshape(-1, 1) for k, x in zip(RANGES, axes, strict=True)}, np) / SIGMA
    match, power = data / SIGMA @ shapes.T, np.sum(shapes**2, 1)
    gains = (match + 3) ** 2 / (2 * power + 2) - 4.5 - np.log1p(power) / 2
    return special.logsumexp(gains, 1, 1 / count**3) + stats.norm.logpdf(data, 0, SIGMA).sum(1)


@pytest.mark.slow
def test_bent_rows_are_right_and_few_need_the_stages(monkeypatch):
    rng, staged = np.random.default_rng(0), []
    drawn = {name: rng.uniform(*ends, (ROWS, 1)) for name, ends in RANGES.items()}
    data = rng.normal(rng.normal(3, 1, (ROWS, 1)) * shape(drawn, np), SIGMA)
    prior = {k: dist.Uniform(*ends) for k, ends in RANGES.items()} | {"height": dist.Normal(3, 1)}
    model = mj.Model(lambda p: p["height"] * shape(p, jnp), prior)

    def counted(rows, observed, indices, real=batch.by_stages):
        staged.extend(indices)
        return real(rows, observed, indices)

    monkeypatch.setattr(batch, "by_stages", counted)
    monkeypatch.setattr(batch.Batch, "_shortcuts", property(lambda x: [batch.ByMixtures(x.rows)]))
    noise = mj.DiagonalNoise(sigma=np.full(len(TIMES), SIGMA))
    result = mj.compare(model, data, noise, key=jax.random.key(0), compression="none")
    misses = result.log_evidence["model"] - truth(data)
    assert not result.status["model"].any() and len(staged) < ROWS / 4
    assert np.abs(misses).max() < 0.05 and np.std(misses / result.log_evidence_error["model"]) < 1.5
