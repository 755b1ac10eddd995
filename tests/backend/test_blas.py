import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import moped_jax as mj
from moped_jax.backend import blas


class Library:
    num_threads = 6

    def set_num_threads(self, number):
        self.num_threads = number


@pytest.fixture
def library(monkeypatch):
    own = Library()
    monkeypatch.setattr(blas, "_libraries", lambda: [own])
    return own


def test_blocks_that_overlap_as_in_two_threads_leave_the_users_number(library):
    first, second = blas.one_blas_thread(), blas.one_blas_thread()
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
    assert library.num_threads == 1
    second.__exit__(None, None, None)
    assert library.num_threads == 6


@pytest.mark.slow
def test_a_slow_code_has_all_its_threads(library):
    seen, x = set(), np.linspace(0, 1, 5)
    mean = mj.external_mean(lambda p: seen.add(library.num_threads) or p["a"] * x, 5)
    model = mj.Model(mean, {"a": dist.Uniform(0, 2)})
    mj.compare(model, x, mj.DiagonalNoise(sigma=np.full(5, 0.1)), key=jax.random.key(0))
    assert seen == {6} and library.num_threads == 6
