import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from moped_jax.priors.maps.tabulated import smoothly, student


@pytest.mark.slow
def test_a_smoothed_table_has_the_curvature_of_the_density_that_it_stands_for():
    table = student(jnp.asarray(4.0), ())
    quantile = lambda z: smoothly(z, table.normals, table.values)  # noqa: E731

    def log_density(z):
        return -0.5 * z**2 - jnp.log(jax.grad(quantile)(z))

    def in_value(function):
        return lambda z: jax.grad(function)(z) / jax.grad(quantile)(z)

    z = np.linspace(-3, 3, 41)
    x = stats.t.ppf(stats.norm.cdf(z), 4)
    curvatures = jax.jit(jax.vmap(in_value(in_value(log_density))))(z)
    np.testing.assert_allclose(curvatures, -5 * (4 - x**2) / (4 + x**2) ** 2, atol=3e-3)
