import jax
import jax.numpy as jnp
import numpy as np

from moped_jax.backend.compiling import compiled


def test_new_values_compile_nothing_and_a_new_setting_compiles_once(compilations):
    @compiled
    def power(x, exponent):
        return x**exponent

    x = jax.device_put(np.arange(3.0))
    with compilations() as names:
        found = [power(x, 2), power(x + 1, 2), power(x, 3), jax.jit(lambda x: power(x, 2))(x)]
    np.testing.assert_array_equal(found, [[0, 1, 4], [1, 4, 9], [0, 1, 8], [0, 1, 4]])
    assert names.count("jit(power)") == 2


def test_a_sum_after_a_product_is_right_at_a_size_where_jaxlib_0_10_2_gets_it_wrong():
    rows, matrix = np.random.default_rng(0).normal(size=(16385, 3)), np.eye(3)
    squares = compiled(jax.vmap(lambda row: jnp.sum((jnp.asarray(matrix) @ row) ** 2)))(rows)
    np.testing.assert_allclose(squares, np.sum(rows**2, 1))
