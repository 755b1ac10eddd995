"""The user's integrator and tolerance hold in every entry point."""

import dataclasses

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import moped_jax as mj
from moped_jax.comparison.settings import as_settings
from tests.problems import decay, decay_data, decay_truth, unit_noise

KEY = jax.random.key(0)


class Shifted(mj.Importance):
    shift: float

    def __init__(self, shift):
        super().__init__(256)
        self.shift = shift

    def __call__(self, target, key):
        result = super().__call__(target, key)
        return dataclasses.replace(result, log_evidence=result.log_evidence + self.shift)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(), (3,)])
def test_a_subclass_of_importance_is_the_one_that_runs(shape):
    data, options = decay_data(*shape), {"compression": "none", "tolerance": 0.05}
    result = mj.compare(decay(), data, unit_noise(), key=KEY, method=Shifted(7.0), **options)
    np.testing.assert_allclose(result.log_evidence["model"], decay_truth(data) + 7, atol=0.05)
    assert np.all(result.method["model"] == "Shifted")


@pytest.mark.parametrize(("own", "given"), [(0.01, None), (None, 0.01), (0.01, 0.5), (0.5, 0.01)])
def test_the_smaller_of_two_tolerances_is_aimed_at_and_judged_by(own, given):
    settings = as_settings(KEY, mj.Importance(tolerance=own), given)
    assert settings.tolerance == settings.method.with_tolerance(given).own_tolerance == 0.01


class Coarse(mj.Linear):
    """Exact, but with a stated error of 0.1."""

    wanted: float

    @property
    def own_tolerance(self):
        return self.wanted

    def __call__(self, target, key):
        result = super().__call__(target, key)
        return dataclasses.replace(result, error=result.error + 0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::moped_jax.ReliabilityWarning")
@pytest.mark.parametrize(("wanted", "status"), [(0.05, mj.Status.IMPRECISE), (0.2, mj.Status.OK)])
def test_every_entry_point_judges_by_the_integrators_own_tolerance(wanted, status):
    model = mj.Model(lambda p: p["a"] * np.ones(40), {"a": dist.Normal()})
    noise, options = unit_noise(), {"key": KEY, "method": Coarse(wanted), "compression": "moped"}
    found = [
        mj.evidence(model, decay_data(), noise, **options).status,
        mj.compare(model, decay_data(), noise, **options).status["model"],
        *mj.compare(model, decay_data(2), noise, **options).status["model"],
        *mj.study(model, model, noise, realisations=2, **options).status["model"],
    ]
    assert found == [status] * 6


def test_a_model_with_too_many_parameters_is_refused_but_for_other_samplers():
    prior = {"x": dist.Normal().expand([100_000])}
    model = mj.LikelihoodModel(lambda p, data: -(p["x"] ** 2).sum(), prior)
    for entry in (mj.compare, mj.evidence, mj.fit_fiducial):
        with pytest.raises(ValueError, match="has 100,000 parameters, and the limit is 20,000"):
            entry(model, [0.0], key=KEY)
    assert mj.sampler_functions(model, [0.0]).log_likelihood(np.ones(100_000)) == -100_000
