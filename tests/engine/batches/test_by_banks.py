import dataclasses

import jax
import numpy as np
import pytest
from scipy import special, stats

import moped_jax as mj
from benchmarks.ours import mocks
from moped_jax.comparison.integration.all_models import Integration
from moped_jax.comparison.settings import as_settings
from moped_jax.comparison.summaries import Summaries
from moped_jax.core.problem import as_problem
from moped_jax.engine.batches import batch
from moped_jax.engine.batches.rows import choose_pilots
from moped_jax.examples import toy

# Two clumps of times leave a sine with some forty aliases, which one search can barely settle.
TIMES = np.r_[np.zeros(4), 0.01, 0.01, 0.02, 0.19, 0.27, 0.29, 3, 3.12, 3.12, np.full(7, 3.14)]


def true_evidences(rows):
    """The amplitude in closed form, and the frequency on a grid."""
    frequencies, step = np.linspace(-60, 60, 24_001, retstep=True)
    waves = np.sin(frequencies[:, None] * TIMES)
    precision, match = np.sum(waves**2, 1) + 0.01, rows @ waves.T + 0.03
    logs = (match**2 / precision - 0.09 - np.log(100 * precision)) / 2
    logs += stats.norm.logpdf(frequencies, 1.2, 10) + np.log(step)
    return special.logsumexp(logs, 1) + stats.norm.logpdf(rows).sum(1)


@pytest.mark.slow
@pytest.mark.calibration
@pytest.mark.optimised
def test_rows_with_dozens_of_modes_can_share_banks():
    rows = 2.5 * np.sin(TIMES) + np.random.default_rng(1).normal(size=(300, 20))
    problem = as_problem(toy.models(TIMES)["sine"], rows, toy.noise())
    observed = np.asarray(problem.data.observe(view := problem.full_view()))
    truths, pilots = true_evidences(rows), observed[choose_pilots(observed)]
    served = []
    for seed in range(3):  # a bank can miss a narrow alias, and must then leave the rows to others
        settings = dataclasses.replace(as_settings(jax.random.key(seed)), tolerance=0.05)
        way = Integration(Summaries.full(problem), settings).adapted_to(pilots)["model"].banks
        if way.serves:
            found, left = way(observed, np.arange(len(rows)))
            misses = found.log_integral + problem.data.constant(view) - truths
            served.extend(misses[~left])
    assert len(served) > len(rows) and np.abs(served).max() < 0.2
    assert np.sqrt(np.mean(np.square(served))) < 0.025


@pytest.mark.slow
@pytest.mark.calibration
@pytest.mark.optimised
@pytest.mark.parametrize("seed", range(8))
def test_banks_serve_the_papers_toy_though_its_summaries_have_more_modes_than_slots(
    seed, monkeypatch
):
    one_by_one = batch.by_stages

    def rarely(rows, observed, indices):
        assert rows.name != "sine" or len(observed) < 500
        return one_by_one(rows, observed, indices)

    monkeypatch.setattr(batch, "by_stages", rarely)
    result = mj.compare(*mocks("toy", 50_000), key=jax.random.key(seed), compression="moped")
    assert result.reliable.all()
