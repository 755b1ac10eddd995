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


def test_a_long_array_is_cut_short_in_the_table_and_the_others_are_not():
    draws = np.random.default_rng(0).normal(size=(50, 305))
    samples = {"effect": draws[:, 5:], "scales": draws[:, 1:5], "level": draws[:, 0]}
    text = str(mj.Posterior(samples, np.full(50, -np.log(50)), draws, tuple(samples)))
    shown = [line.split()[0] for line in text.splitlines()[2:-2]]
    assert shown[2:4] == ["effect[2]", "scales[0]"] and shown[-2:] == ["scales[3]", "level"]
    assert "297 more are not shown" in text
