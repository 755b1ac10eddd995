"""The library frees what it has made, and a user's own jitted function stays compiled."""

import functools
import gc
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import moped_jax as mj
from moped_jax.backend import compiling
from moped_jax.backend.compiling import compiled
from moped_jax.backend.programs import snapshots
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base import memory

X = np.arange(3.0)


@pytest.fixture(autouse=True)
def users_function(monkeypatch, compilations):
    """With a registry of its own, so that the other tests keep their programs."""
    monkeypatch.setattr(compiling, "_program", functools.cache(compiling._program.__wrapped__))
    monkeypatch.setattr(compiling, "_held_by_others", 0.0)
    own = jax.jit(lambda x: jnp.cumsum(x) + 1)
    own(X)
    yield
    with compilations() as names:
        np.testing.assert_array_equal(own(X), [1, 2, 4])
    assert names == []


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the mappings")
def test_a_loop_over_many_models_stays_under_the_limit_of_mappings(monkeypatch):
    inner = compiled(lambda function, x: function(x))
    outer = compiled(lambda function, x: inner(function, x))

    def growth(scales):
        shares = []
        for scale in scales:
            function = Snapshot(lambda x, scale=scale: jnp.sort(scale * x), X)
            np.testing.assert_array_equal(outer(function, X), scale * X)
            shares.append(compiling._crowding() - start)
        return max(shares)

    compiled(jnp.sort)(X)
    gc.collect()
    start = compiling._crowding()
    ten = growth(range(2, 12))
    monkeypatch.setattr(compiling, "_CROWDED", start + ten)
    monkeypatch.setattr(compiling, "_SPARE", 0)
    assert growth(range(12, 42)) < 2 * ten


def test_mappings_that_are_not_the_librarys_are_warned_of_and_cost_one_compilation(
    monkeypatch, compilations, always_compiled
):
    monkeypatch.setattr(compiling, "_crowding", lambda: 0.8)
    functions = [compiled(jnp.sin), compiled(jnp.cos)]
    with pytest.warns(RuntimeWarning, match="jax.clear_caches"), compilations() as names:
        for function in 4 * functions:
            function(X)
    assert (names.count("jit(sin)"), names.count("jit(cos)")) == (2, 1)


def test_a_new_budget_reaches_a_function_that_was_compiled_under_the_old(monkeypatch):
    monkeypatch.setattr(memory, "_budget", None)
    inner = compiled(lambda: jnp.asarray(memory.working_size()))
    outer, sizes = compiled(lambda: inner()), []
    for gigabytes in (1, 2):
        mj.set_memory_budget(gigabytes)
        sizes.append(int(outer()))
    assert sizes[1] == 2 * sizes[0]


@pytest.mark.parametrize("wrap", [jax.jit, jax.checkpoint])
def test_a_float32_copy_is_dropped_once_float64_is_on(wrap):
    dates = 2460000.1 + np.arange(3)
    simulate = wrap(lambda a: a * dates)
    with jax.enable_x64(False):
        simulate(1.0)
    np.testing.assert_array_equal(Snapshot(lambda a: a * dates, 1.0)(1.0), dates)


def test_the_traces_of_a_long_loop_of_calls_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(snapshots, "_MOST_RETAINED", 3 * 10**6)
    monkeypatch.setattr(snapshots, "_retained", [])
    tables = []

    @jax.jit
    def helper(a):
        tables.append(weakref.ref(table := np.ones(10**6 // 8)))
        return a * table

    for _ in range(20):
        Snapshot(helper, 1.0)
    gc.collect()
    assert len(tables) > 20 and sum(table() is not None for table in tables) < 7

    monkeypatch.setattr(snapshots, "forget_traces", lambda: False)
    with pytest.warns(RuntimeWarning, match="cannot free"):
        for _ in range(6):
            Snapshot(helper, 1.0)
