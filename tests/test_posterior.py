import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import moped_jax as mj


def test_quantiles_and_the_printed_table_use_the_weights():
    grid = np.linspace(-9, 11, 20_001)
    log_weights = jnp.asarray(special.log_softmax(stats.norm.logpdf(grid, 1, 2)))
    samples = {"a": grid, "b": np.stack([-grid, 3 * grid], 1)}
    posterior = mj.Posterior(samples, log_weights, grid[:, None], ("a", "b"))
    found, ends = posterior.quantiles([0.16, 0.84]), stats.norm.ppf([0.16, 0.84], 1, 2)
    np.testing.assert_allclose(found["a"], ends, atol=1e-3)
    np.testing.assert_allclose(found["b"], np.stack([-ends[::-1], 3 * ends], 1), atol=3e-3)
    label, *figures = str(posterior).splitlines()[2].split()
    assert label == "a"
    np.testing.assert_allclose(np.array(figures, float), [1, 2, -2.92, 1, 4.92], atol=2e-3)
