import functools
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from moped_jax.backend.compiling import Prepared, compiled
from moped_jax.base import cores, memory
from moped_jax.base.chunks import map_chunks

ROWS = np.random.default_rng(0).normal(size=(100, 3))


@pytest.fixture
def threads(monkeypatch):
    """Those that call a program, on a machine of four cores."""
    seen, call = set(), Prepared.__call__
    monkeypatch.setattr(cores, "calls_at_once", lambda: 4)
    monkeypatch.setattr(
        Prepared, "__call__", lambda *own: seen.add(threading.current_thread()) or call(*own)
    )
    return seen


@compiled
def scaled(factor, rows):
    return {"sum": factor * jax.scipy.special.erf(rows).sum(1), "top": jax.lax.top_k(rows, 1)[0]}


@compiled
def by_lapack(rows):
    return jnp.linalg.cholesky(rows[:, :, None] * rows[:, None] + jnp.eye(3))


@compiled
def by_callback(rows):
    return jax.pure_callback(np.negative, jax.ShapeDtypeStruct(rows.shape, rows.dtype), rows)


@pytest.mark.parametrize("is_double", [True, False])
def test_threads_keep_the_order_and_the_callers_precision(threads, is_double):
    step = functools.partial(scaled, np.array(2.0))
    with jax.enable_x64(is_double):
        found = map_chunks(step, (ROWS,), 8)
        assert threads and threading.current_thread() not in threads
        in_turn = map_chunks(step, (ROWS,), 8, waits=True)
    assert found["sum"].dtype == (np.float64 if is_double else np.float32)
    np.testing.assert_allclose(found["top"][:, 0], ROWS.max(1), 1e-6)
    np.testing.assert_array_equal(found["sum"], in_turn["sum"])


@pytest.mark.parametrize("function", [by_lapack, by_callback])
def test_a_program_that_calls_other_code_takes_no_threads(threads, function):
    found = map_chunks(functools.partial(function), (ROWS,), 8)
    assert threads == {threading.current_thread()}
    np.testing.assert_allclose(found, function(ROWS))


def test_an_error_in_a_thread_is_raised(threads):
    calls = [(ROWS,), (ROWS,), (ROWS[:, 0],), (ROWS,)]
    with pytest.raises(ValueError, match="axis"):
        cores.run_each(functools.partial(scaled, np.array(2.0)), calls)


def test_one_call_has_the_whole_of_a_memory_budget(monkeypatch):
    monkeypatch.setattr(memory.os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert memory.calls_at_once() == 8
    monkeypatch.setattr(memory, "_budget", 1.0)
    assert memory.calls_at_once() == 1
