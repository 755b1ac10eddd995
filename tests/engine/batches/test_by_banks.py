import dataclasses

import jax
import numpy as np
import pytest
from scipy import signal, special, stats

import moped_jax as mj
from benchmarks.ours import mocks
from moped_jax.comparison.integration.all_models import Integration
from moped_jax.comparison.settings import as_settings
from moped_jax.comparison.summaries import Summaries
from moped_jax.core.problem import as_problem
from moped_jax.engine.arrays import on_host, take
from moped_jax.engine.batches import banks, batch
from moped_jax.engine.batches.rows import choose_pilots
from moped_jax.engine.stages import FIRST
from moped_jax.engine.task import Task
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


def aliased_rows(count):
    rows = 2.5 * np.sin(TIMES) + np.random.default_rng(1).normal(size=(count, 20))
    problem = as_problem(toy.models(TIMES)["sine"], rows, toy.noise())
    return rows, problem, np.asarray(problem.data.observe(problem.full_view()))


def batch_of(problem, observed, seed=0):
    settings = dataclasses.replace(as_settings(jax.random.key(seed)), tolerance=0.05)
    pilots = observed[choose_pilots(observed)]
    return Integration(Summaries.full(problem), settings).adapted_to(pilots)["model"]


@pytest.mark.slow
def test_the_line_lists_every_peak_that_a_fine_grid_shows():
    rows, problem, observed = aliased_rows(4)
    whole, frequencies = batch_of(problem, observed), np.linspace(-60, 60, 120_001)
    waves = np.sin(frequencies[:, None] * TIMES)
    heights = (rows @ waves.T + 0.03) ** 2 / (np.sum(waves**2, 1) + 0.01) / 2
    for row, own in zip(observed, heights + stats.norm.logpdf(frequencies, 1.2, 10), strict=True):
        with on_host():
            peaks = whole.grid.modes_on_a_line(
                Task.plain(whole.rows.evaluator(row), FIRST, 8192, 1)
            )
        due = frequencies[signal.find_peaks(own, own.max() - 25, prominence=1)[0]]
        misses = np.abs(due[:, None] - (1.2 + 10 * peaks.position[:, 1])).min(1)
        assert len(due) > 10 and misses.max() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(("lacking", "searches"), [(0, 1), (1, 16)])
def test_the_line_spares_later_searches_unless_it_lacks_a_mode(lacking, searches, monkeypatch):
    rows = 2.5 * np.sin(toy.TIMES) + np.random.default_rng(1).normal(size=(128, 20))
    problem = as_problem(toy.models()["sine"], rows, toy.noise())
    whole = batch_of(problem, np.asarray(problem.data.observe(problem.full_view())))
    made, search = [], banks._searched
    monkeypatch.setattr(banks, "_searched", lambda *own: made.append(1) or search(*own))
    proposal = banks.fit_bank_proposal(
        whole.rows, lambda task: take(whole.grid.modes_on_a_line(task), slice(lacking, None))
    )
    assert proposal.is_settled and len(proposal.peaks.root) == 16 and len(made) == searches


@pytest.mark.slow
@pytest.mark.calibration
@pytest.mark.optimised
def test_rows_with_dozens_of_modes_can_share_banks():
    rows, problem, observed = aliased_rows(300)
    truths, view, served = true_evidences(rows), problem.full_view(), []
    for seed in range(3):  # a bank can miss a narrow alias, and must then leave the rows to others
        way = batch_of(problem, observed, seed).banks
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
