"""What can be known of a GPU without one."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import moped_jax as mj
from moped_jax.backend import compiling
from moped_jax.base import chunks, memory
from moped_jax.engine import walk
from moped_jax.engine.batches import by_grid
from tests.engine.batches import test_by_gaussians as apart
from tests.engine.batches import test_by_grid as faint

KEY, TIMES = jax.random.key(0), np.linspace(0, 1, 40)
DECAY = mj.Model(lambda p: 5 * jnp.exp(-p["rate"] * TIMES), {"rate": dist.Uniform(0, 4)})
DECAYS = np.random.default_rng(0).normal(5 * np.exp(-2 * TIMES), size=(3, 40))


def decay_truths():
    means = 5 * np.exp(-faint.midpoints(0, 4, 2000) * TIMES)
    return special.logsumexp(stats.norm.logpdf(DECAYS[:, None], means).sum(2), 1, 1 / 2000)


@pytest.fixture
def calls(monkeypatch):
    """Each outermost program that is called, by name, with its arguments."""
    seen, program = [], compiling._program

    def recorded(function, rest, options):
        def call(*arrays, **few):
            seen.append((function.__name__, program(function, rest, None).optimised, arrays))
            return own(*arrays, **few)

        own = program(function, rest, options)
        call.lower, call.in_numpy = own.lower, own.in_numpy
        return own if options is None else call

    monkeypatch.setattr(compiling, "_program", recorded)
    return seen


@pytest.mark.slow
def test_the_programs_of_every_shortcut_lower_for_cuda(calls):
    mj.compare(DECAY, DECAYS, apart.NOISE, key=KEY)
    mj.compare(*apart.drawn([40, 0, 0, 0], [(1, 3), (0, 2)], 64, 2)[:2], apart.NOISE, key=KEY)
    mj.compare(*faint.weak_line()[:2], faint.NOISE, key=KEY)
    programs = {name: rest for name, *rest in calls}
    assert {"sum_bank", "fit_peaks", "_sample", "sum_lattice", "_expansions"} <= set(programs)
    for name, (program, arrays) in programs.items():
        text = program.trace(*arrays).lower(lowering_platforms=("cuda",)).as_text()
        assert "lapack" not in text and "callback" not in text, name


@pytest.mark.slow
def test_rows_that_take_the_stages_together_lower_for_cuda_and_are_right(monkeypatch):
    monkeypatch.setattr(walk, "on_cpu", lambda: False)
    method = mj.Importance(samples=2048)

    def log_evidence(row):
        return mj.evidence(DECAY, row, apart.NOISE, key=KEY, method=method).log_evidence

    traced = jax.jit(jax.vmap(log_evidence)).trace(DECAYS)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "3x2048x1xf64" in text and "lapack" not in text
    np.testing.assert_allclose(traced.lower().compile()(DECAYS), decay_truths(), atol=0.005)


def test_a_small_job_is_not_padded_to_the_size_of_a_large_memory():
    def sizes(count, **options):
        seen = []
        rows = chunks.map_chunks(
            lambda x: seen.append(len(x)) or x, (np.r_[:count],), 2**20, **options
        )
        assert rows.tolist() == list(range(count))
        return seen

    assert [sizes(100), sizes(3000), sizes(3, least=1)] == [[1024], [4096], [4]]


@pytest.mark.slow
def test_a_large_budget_runs_no_more_samplers_or_simulations_than_the_job_has(calls, monkeypatch):
    monkeypatch.setattr(memory, "_budget", 15)
    mj.compare(DECAY, DECAYS[:2], apart.NOISE, key=KEY, method=mj.SMC(256), compression="none")
    slope = mj.Model(lambda p: p["a"] * TIMES, {"a": dist.Normal(0, 1)})
    mj.study(slope, slope, apart.NOISE, realisations=100, key=KEY)
    lasts = {name: jax.tree.leaves(arrays)[-1] for name, _, arrays in calls[::-1]}
    rows = {name: len(last) for name, last in lasts.items() if np.ndim(last)}
    assert rows["_integrate_rows"] == 2 and rows["_simulate_observed"] == 256


@pytest.mark.slow
def test_a_grid_makes_one_trip_for_each_doubling_of_each_slab(calls):
    model, data, _ = faint.weak_line()
    mj.compare(model, np.tile(data, (40, 1)), faint.NOISE, key=KEY)
    names = [name for name, *_ in calls]
    doublings = (by_grid.GRID.points[2] // by_grid.GRID.points[0]).bit_length()
    assert 2 < names.count("sum_lattice") <= 1 + 2 * doublings and len(names) < 120


TWO_DEVICES = """
import jax, numpy as np
import moped_jax as mj
from moped_jax.engine.batches import by_gaussians, by_grid
from tests.engine.batches import test_by_gaussians as apart, test_by_grid as faint

places = []
def watched(program):
    return lambda *own: places.append(len(own[-1].sharding.device_set)) or program(*own)
by_grid.sum_lattice = watched(by_grid.sum_lattice)
by_gaussians._sample = watched(by_gaussians._sample)

model, data, truth = faint.weak_line()
data = jax.device_put(np.tile(data, (30, 1)), jax.devices()[1])
faint.assert_right(mj.compare(model, data, faint.NOISE, key=faint.KEY), np.tile(truth, 30))
model, data, truth = apart.drawn([40, 0, 0, 0], [(1, 3), (0, 2)], 100)
faint.assert_right(mj.compare(model, data, apart.NOISE, key=faint.KEY), truth)
assert set(places) == {2}
"""


@pytest.mark.slow
@pytest.mark.calibration
def test_two_devices_share_the_rows_of_a_shortcut():
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=2"
    settings = {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}
    subprocess.run([sys.executable, "-c", TWO_DEVICES], env=os.environ | settings, check=True)
