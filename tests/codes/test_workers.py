import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import moped_jax as mj
from moped_jax.codes.calls import Inputs
from moped_jax.codes.code import Code
from moped_jax.codes.ledger import Ledger
from moped_jax.codes.workers import Workers

POINTS = [Inputs.of({"x": x}) for x in np.arange(8.0)]


def ledger(function, workers, folder=None):
    return Ledger(Code(function, 2, Workers(workers), folder), "run", lambda: None)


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


def test_a_number_of_processes_runs_a_local_function():
    check_runs_elsewhere(2)


@pytest.mark.slow
def test_a_local_dask_cluster_runs_it():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        check_runs_elsewhere(client.get_executor())
        check_runs_elsewhere(client)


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
def test_a_worker_that_dies_is_no_failure_of_the_model():
    with pytest.raises(RuntimeError, match="must not end its process"):
        ledger(lambda p: os._exit(1), 2).outputs(POINTS)


@pytest.mark.parametrize(
    "options", [{"workers": 0}, {"workers": "all"}, {"cache": 3}, {"max_calls": 1.5}]
)
def test_a_bad_option_is_named(options):
    with pytest.raises((ValueError, TypeError), match=f"`{next(iter(options))}` must be"):
        mj.external_mean(np.ravel, 2, **options)
