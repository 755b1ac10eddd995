import functools
import multiprocessing
import os
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import moped_jax as mj
from moped_jax.base.progress import Clock
from moped_jax.emulation.codes.calls import Inputs
from moped_jax.emulation.codes.code import Code
from moped_jax.emulation.codes.ledger import Ledger
from moped_jax.emulation.codes.workers import Workers
from tests.slow_codes import constant

POINTS = [Inputs.of({"x": x}) for x in np.arange(8.0)]


def ledger(function, workers, folder=None):
    workers = workers if isinstance(workers, Workers) else Workers(workers)
    return Ledger(Code(function, 2, workers, folder), "run")


def check_runs_elsewhere(workers):
    def function(p):
        if p["x"] == 5:
            raise ValueError("not here")
        return np.array([p["x"] ** 2, os.getpid()])

    own = ledger(function, workers)
    squares, processes = own.outputs(POINTS).T
    np.testing.assert_array_equal(squares, [0, 1, 4, 9, 16, np.nan, 36, 49])
    assert os.getpid() not in processes
    assert "not here" in own.failures[POINTS[5]].summary


def check_computes_as_here(workers):
    dates = 2_460_000 + jnp.array([0.1, 0.3])

    def function(p):
        return np.asarray(dates * p["x"] - 2_460_000) + jax.random.uniform(jax.random.key(0), (2,))

    with jax.threefry_partitionable(False):
        np.testing.assert_array_equal(
            ledger(function, workers).outputs(POINTS[1:2]), [function({"x": 1})]
        )


@pytest.mark.slow
def test_a_number_of_processes_runs_a_local_function_as_the_parent_would():
    workers = Workers(2)
    check_runs_elsewhere(workers)
    check_computes_as_here(workers)
    asks = ledger(lambda p: [os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"] * 2, workers)
    assert asks.outputs(POINTS).all()


def test_a_thread_computes_as_its_parent_and_is_left_as_it_was():
    with ThreadPoolExecutor(1) as executor:
        check_computes_as_here(executor)
        assert executor.submit(lambda: jax.config.jax_threefry_partitionable).result()


@pytest.mark.slow
@pytest.mark.calibration
def test_the_standard_pool_gets_float64_and_its_pickling_error_is_explained():
    thirds = jnp.array([1, 2]) / 3
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        outputs = ledger(functools.partial(constant, thirds), executor).outputs(POINTS[:1])
        np.testing.assert_array_equal(outputs, [[1 / 3, 2 / 3]])
        with pytest.raises(RuntimeError, match="must be one that can be pickled"):
            ledger(lambda p: thirds, executor).outputs(POINTS[:1])


@pytest.mark.slow
def test_a_local_dask_cluster_runs_it():
    import dask
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster) as client,
    ):
        check_runs_elsewhere(client.get_executor())
        check_runs_elsewhere(client)
        check_computes_as_here(client)
        lock = threading.Lock()
        with pytest.raises(RuntimeError, match="must be one that can be pickled"):
            ledger(lambda p: [lock.locked(), 0], client).outputs(POINTS[:1])
        with pytest.raises(RuntimeError, match=r"(?s)KilledWorker.*must not end its process"):
            ledger(lambda p: os._exit(1), client).outputs(POINTS[:1])


def test_the_calls_of_an_executor_overlap_and_it_is_left_running():
    barrier = threading.Barrier(4, timeout=30)
    with ThreadPoolExecutor(4) as executor:
        own = ledger(lambda p: [p["x"], barrier.wait() * 0], executor)
        np.testing.assert_array_equal(own.outputs(POINTS)[:, 0], np.arange(8))
        assert executor.submit(int).result() == 0


def test_an_interrupt_keeps_the_calls_that_were_under_way(tmp_path):
    started, release = threading.Event(), threading.Event()

    def function(p):
        if p["x"] == 0:
            started.wait(30)
            raise KeyboardInterrupt
        started.set()
        release.wait(30)
        return [p["x"], 0]

    with ThreadPoolExecutor(2) as executor:
        own = ledger(function, executor, tmp_path)
        with pytest.raises(KeyboardInterrupt):
            own.outputs(POINTS)
        release.set()
    assert 1 <= len(list(tmp_path.glob("call-*"))) <= 2


@pytest.mark.slow
@pytest.mark.calibration
def test_a_worker_that_dies_is_no_failure_of_the_model():
    with pytest.raises(RuntimeError, match="must not end its process"):
        ledger(lambda p: os._exit(1), 2).outputs(POINTS)


@pytest.mark.parametrize(
    "options",
    [{"workers": 0}, {"workers": "all"}, {"cache": 3}, {"max_calls": 1.5}, {"confirm": "no"}],
)
def test_a_bad_option_is_named(options):
    with pytest.raises((ValueError, TypeError), match=f"`{next(iter(options))}` must be"):
        mj.external_mean(np.ravel, 2, **options)


def test_no_call_starts_late_from_the_queue_of_an_executor_and_those_under_way_are_kept():
    started, both = [], threading.Barrier(2, timeout=30)

    def function(p):
        started.append(p["x"])
        both.wait()
        while not clock.is_late:
            time.sleep(0.05)
        time.sleep(0.05)
        return np.full(2, p["x"])

    with ThreadPoolExecutor(2) as executor, Clock(max_seconds=1) as clock:
        own = Ledger(Code(function, 2, Workers(executor), clock=clock), "run")
        with pytest.raises(TimeoutError, match="`max_seconds` passed"):
            own.outputs(POINTS)
    assert sorted(started) == [0, 1] and set(own.known) == set(POINTS[:2])
