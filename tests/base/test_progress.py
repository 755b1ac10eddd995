import time

import jax
import numpy as np
import pytest

import moped_jax as mj
from moped_jax.base.progress import Clock
from tests.problems import polynomials


def test_a_clock_is_late_only_within_its_first_run():
    clock = Clock(max_seconds=0.01)
    time.sleep(0.02)
    assert not clock.is_late
    with clock:
        clock.stage = "integrating"
        time.sleep(0.02)
        assert clock.is_late
    assert not clock.is_late
    with clock:
        time.sleep(0.02)
        assert not clock.is_late and clock.stage != "integrating"
    with Clock(max_seconds=60) as early, Clock() as unlimited:
        assert not early.is_late and not unlimited.is_late


@pytest.mark.parametrize("seconds", [0, -1, np.nan, "60", True, [1]])
def test_a_bad_limit_of_time_is_refused(seconds):
    with pytest.raises(ValueError, match="`max_seconds` must be a positive number of seconds"):
        mj.compare(*polynomials()[:3], key=jax.random.key(0), max_seconds=seconds)
