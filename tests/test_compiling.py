import jax
import numpy as np
import pytest

from moped_jax.compiling import compile_together, compiled


@pytest.mark.parametrize("x64", [True, False])
def test_calls_compiled_together_are_not_compiled_again(compilations, x64):
    @compiled
    def power(x, exponent):
        return x**exponent

    with jax.enable_x64(x64):
        x = jax.device_put(np.arange(3.0))
        with compilations() as names:
            compile_together(power, [(x, 2), (x, 3)])
        assert names.count("jit(power)") == 2
        with compilations() as names:
            np.testing.assert_array_equal([power(x, 2), power(x, 3)], [[0, 1, 4], [0, 1, 8]])
        assert not names


def test_with_jit_turned_off_nothing_is_compiled_ahead(compilations):
    with jax.disable_jit(), compilations() as names:
        compile_together(compiled(lambda x: x + 1), [(np.ones(1),), (np.ones(2),)])
    assert not names
