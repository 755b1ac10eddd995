"""Which of two stages is believed."""

import numpy as np
import pytest

from moped_jax.engine.attempt import LUCK, Attempt, Figures, _better, judged
from moped_jax.status import Status


def figures(value, error, status=Status.OK):
    return Figures(np.array(float(value)), np.array(float(error)), np.array(status.value))


def better(old, new):
    attempts = (Attempt(own, None, np.zeros(()), np.True_) for own in (old, new))
    return _better(*attempts, 0.02).figures


@pytest.mark.parametrize("error", [0.2, 0.7, 2.0])
def test_a_flagged_importance_estimate_refutes_a_far_lower_one_from_chains(error):
    first = figures(-10, error, Status.FEW_SAMPLES)
    is_new, best = judged(first, figures(-12.1, 0.02), LUCK, np.inf, np.False_)
    assert not is_new and best.status and best.log_evidence == -10


def test_a_lower_estimate_stands_where_chance_explains_the_gap():
    first = figures(-10, 0.3, Status.FEW_SAMPLES)
    assert judged(first, figures(-10.4, 0.02), LUCK, np.inf, np.False_)[1].status == 0


def test_a_later_stage_gives_way_only_to_what_no_lucky_point_explains():
    for value, error, stands in [(-10, 1, True), (-10, 0.01, False), (-7, 2, False)]:
        best = better(figures(value, error, Status.MODES_UNCERTAIN), figures(-11, 0.005))
        assert (best.status == 0) == stands


def test_a_later_stages_doubt_of_the_modes_falls_on_the_earlier_one_too():
    best = better(figures(-5, 0.009), figures(-5.01, 0.01, Status.MODES_UNCERTAIN))
    assert best.status == Status.MODES_UNCERTAIN


def test_of_figures_that_may_lack_modes_the_highest_is_given():
    low, high = figures(-5, 0.1, Status.MODES_UNCERTAIN), figures(-4, 1, Status.MODES_UNCERTAIN)
    assert better(low, high).log_evidence == better(high, low).log_evidence == -4
