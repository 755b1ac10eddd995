import jax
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
