import jax
import jax.numpy as jnp
import numpy as np
import pytest

from moped_jax.base.small_matrices import inverse_and_log_determinant


@pytest.mark.slow
def test_values_and_second_derivatives_are_those_of_lapack():
    root, change = np.random.default_rng(0).normal(size=(2, 5, 5))

    def along(function):
        def flat(a):
            return jnp.append(*function(root @ root.T + np.eye(5) + (0.1 + a) * change))

        return jax.jit(lambda a: (flat(a), jax.jacfwd(jax.jacrev(flat))(a)))(0.0)

    expected = along(lambda x: (jnp.linalg.inv(x), jnp.linalg.slogdet(x)[1]))
    np.testing.assert_allclose(along(inverse_and_log_determinant), expected, atol=1e-10)
