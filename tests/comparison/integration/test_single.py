import dataclasses

import jax
import pytest

import moped_jax as mj
from moped_jax.comparison.estimate import Estimate, run_once
from moped_jax.comparison.integration import single
from moped_jax.comparison.integration.single import _best
from moped_jax.status import Status
from tests.problems import decay, decay_data, decay_truth, unit_noise


def estimate(method, value, error, status=Status.OK, surveyed=False):
    return Estimate(value, error, int(status), method, 0.0, 0.0, surveyed=surveyed)


@pytest.mark.parametrize("error", [0.02, 0.7, 2.0])
def test_a_flagged_importance_estimate_refutes_a_far_lower_one(error):
    first = estimate("Importance", -10.0, error, Status.FEW_SAMPLES)
    best = _best([first, estimate("SMC", -12.1, 0.02)], 0.02)
    assert best.status and best.log_integral == -10.0


def test_a_lower_estimate_stands_where_chance_explains_the_gap():
    first = estimate("Importance", -10.0, 0.3, Status.FEW_SAMPLES)
    assert _best([first, estimate("SMC", -10.4, 0.02)], 0.02).status == 0


def test_a_survey_gives_way_only_to_what_no_lucky_point_explains():
    surveyed = estimate("Importance", -11.0, 0.005, surveyed=True)
    for value, error, stands in [(-10.0, 1.0, True), (-10.0, 0.01, False), (-7.0, 2.0, False)]:
        first = estimate("Importance", value, error, Status.MODES_UNCERTAIN)
        assert (_best([surveyed, first], 0.02).status == 0) == stands


def test_of_figures_that_may_lack_modes_the_highest_is_given():
    tried = [estimate("Importance", v, e, Status.MODES_UNCERTAIN) for v, e in [(-5, 0.1), (-4, 1)]]
    assert _best(tried, 0.02).log_integral == -4


@pytest.mark.slow
@pytest.mark.parametrize("ways", [["Importance", "SMC"], ["Importance", "SMC", "Nested"]])
def test_where_each_way_fails_the_next_gives_the_evidence(ways, monkeypatch):
    def failing_but_the_last(method, target, key):
        tried.append(name := type(method).__name__)
        if name == ways[-1]:
            return run_once(method, target, key)
        found = run_once(mj.Importance(), target, key)
        spoiled = {"log_integral": found.log_integral - 1, "status": Status.FEW_SAMPLES.value}
        return dataclasses.replace(found, method=name, **spoiled)

    tried, data = [], decay_data()
    monkeypatch.setattr(single, "run_once", failing_but_the_last)
    monkeypatch.setattr(single, "survey", lambda *arguments: None)
    options = {"key": jax.random.key(0), "compression": "none", "tolerance": 0.05}
    result = mj.compare(decay(), data, unit_noise(), **options)
    assert tried == ways and result.method["model"] == ways[-1] and result.reliable
    miss = abs(result.log_evidence["model"] - decay_truth(data))
    assert miss < 4 * result.log_evidence_error["model"]
