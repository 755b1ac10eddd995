import dataclasses

import jax
import pytest

import moped_jax as mj
from moped_jax.comparison.integration import methods
from moped_jax.comparison.integration.methods import run_once
from moped_jax.integrators.importance import run_ahead
from moped_jax.status import Status
from tests.problems import decay, decay_data, decay_truth, unit_noise


@pytest.mark.slow
@pytest.mark.parametrize("ways", [["Importance", "SMC"], ["Importance", "SMC", "Nested"]])
def test_where_each_way_fails_the_next_gives_the_evidence(ways, monkeypatch):
    def failing_but_the_last(method, target, key):
        tried.append(name := type(method).__name__ if tried else "Importance")
        if name == ways[-1]:
            return run_once(method, target, key)
        found = run_once(run_ahead(mj.Importance(), target, key), target, key)
        spoiled = {"log_integral": found.log_integral - 1, "status": Status.FEW_SAMPLES.value}
        return dataclasses.replace(found, method=name, **spoiled)

    tried, data = [], decay_data()
    monkeypatch.setattr(methods, "run_once", failing_but_the_last)
    options = {"key": jax.random.key(0), "compression": "none", "tolerance": 0.05}
    result = mj.compare(decay(), data, unit_noise(), **options)
    assert tried == ways and result.method["model"] == ways[-1] and result.reliable
    miss = abs(result.log_evidence["model"] - decay_truth(data))
    assert miss < 4 * result.log_evidence_error["model"]


def test_auto_and_a_named_integrator_give_one_figure():
    options = {"key": jax.random.key(0), "compression": "none"}
    auto, named = (
        mj.compare(decay(), decay_data(), unit_noise(), method=m, **options)
        for m in ("auto", mj.Importance())
    )
    assert auto.log_evidence == named.log_evidence and auto.reliable
