"""Fiducials at and near the bounds of a prior."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize

import moped_jax as mj
from moped_jax.priors.joint import Prior
from tests.problems import TIMES, unit_noise

KEY = jax.random.key(0)
DESIGN = np.vander(TIMES, 2)
SCATTER = np.random.default_rng(0).normal(size=len(TIMES))


@pytest.mark.slow
@pytest.mark.parametrize("wide", [True, False])
def test_a_point_near_the_edge_of_a_wide_prior_stays_where_it_is(wide):
    with jax.enable_x64(wide):
        prior = Prior(mj.Model(lambda p: p["a"], {"a": dist.Uniform(0, 1e9)}).entries)
        back = jax.jit(lambda a: prior(prior.position({"a": a}))["a"])
        assert [back(10.0), back(3e3)] == pytest.approx([10, 3e3], rel=1e-4)


def line(prior, **options):
    return mj.Model(lambda p: DESIGN @ p["c"], {"c": prior}, **options)


def chi_squared(data, coefficients):
    return np.sum((data - DESIGN @ np.asarray(coefficients, float)) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("wide", [True, False])
def test_the_fit_is_the_bounded_least_squares_one_and_serves_as_a_fiducial(wide):
    low, high = np.array([0.0, -3.0]), np.array([2.0, 3.0])
    for true in [(1, 0), (-1, 1), (-30, 15), (9, 9)]:
        data = DESIGN @ true + SCATTER
        with jax.enable_x64(wide):
            fitted = mj.fit_fiducial(line(dist.Uniform(low, high)), data, unit_noise(), key=KEY)
            assert mj.moped(fitted, unit_noise()).size == 2
        best = chi_squared(data, optimize.lsq_linear(DESIGN, data, (low, high), "bvls").x)
        allowed = 1e-4 if wide else 1e-3 + 4e-6 * best
        assert chi_squared(data, fitted.fiducial["c"]) == pytest.approx(best, abs=allowed)


@pytest.mark.slow
def test_the_fit_owes_nothing_to_a_narrow_prior_and_keeps_to_a_constraint():
    data, prior = DESIGN @ (2, 1) + SCATTER, dist.Normal(np.zeros(2), 0.05)
    fitted = mj.fit_fiducial(line(prior), data, unit_noise(), key=KEY)
    np.testing.assert_allclose(fitted.fiducial["c"], np.linalg.lstsq(DESIGN, data)[0], atol=3e-3)

    cut = line(dist.Normal(np.zeros(2), 1.0), constraint=lambda p: jnp.sum(p["c"]) < 1)
    fitted = mj.fit_fiducial(cut, data, unit_noise(), key=KEY)
    best = optimize.minimize_scalar(lambda a: chi_squared(data, (a, 1 - a))).fun
    assert chi_squared(data, fitted.fiducial["c"]) == pytest.approx(best, abs=0.01)
