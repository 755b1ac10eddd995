import numpy as np
import pytest

from moped_jax.comparison.integration.all_models import Integration
from moped_jax.comparison.settings import as_settings
from moped_jax.comparison.summaries import Summaries
from moped_jax.core.problem import as_problem
from moped_jax.engine.batches.by_stages import by_stages
from moped_jax.engine.batches.rows import choose_pilots
from moped_jax.engine.stages import MANY_ROWS
from tests.engine.batches.test_by_gaussians import KEY, NOISE, drawn


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.calibration
def test_many_rows_take_a_stage_on_the_device_and_get_the_figures_of_the_host(compilations):
    model, data, truths = drawn([0, 8, 0, 0], [(-1, 3), (0, 2)], MANY_ROWS)
    problem = as_problem(model, data, NOISE)
    summaries, indices = Summaries.full(problem), np.arange(MANY_ROWS)
    observed = np.asarray(problem.data.observe(summaries.view))
    integration = Integration(summaries, as_settings(KEY))
    rows = integration.adapted_to(observed[choose_pilots(observed)])["model"].rows
    with compilations() as names:
        few = by_stages(rows, observed[:4], indices[:4])
        assert "jit(_on_device)" not in names
        many = by_stages(rows, observed, indices)
    misses = many.log_integral + problem.data.constant(summaries.view) - truths
    assert names.count("jit(_on_device)") == 1 and not many.status.any()
    assert np.all(np.abs(misses) < 5 * many.error) and many.error.max() < 0.01
    np.testing.assert_allclose(few.log_integral, many.log_integral[:4], atol=1e-4)
