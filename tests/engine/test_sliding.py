import numpy as np
import numpyro.distributions as dist

import moped_jax as mj
from moped_jax.core.problem import as_problem
from moped_jax.engine.arrays import on_host
from moped_jax.engine.climbing import climb
from moped_jax.engine.evaluator import HostEvaluator


def test_climbs_that_meet_a_constraint_all_end_at_its_best_point():
    prior = {"x": dist.Normal(0, 1).expand([2])}
    model = mj.Model(lambda p: p["x"], prior, constraint=lambda p: p["x"].sum() < 0)
    problem = as_problem(model, np.array([1.0, -0.4]), mj.DiagonalNoise(sigma=np.full(2, 0.1)))
    view = problem.full_view()
    target = problem.target("model", view, problem.data.observe(view))
    origins = -np.abs(np.random.default_rng(0).normal(size=(16, 2)))
    with on_host():
        peaks = climb(HostEvaluator(target), origins)
    # The data's projection onto the edge, shrunk by the prior. The posterior's width is 0.1.
    assert np.abs(peaks.position - np.array([0.7, -0.7]) / 1.01).max() < 0.03
