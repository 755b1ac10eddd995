import jax
import jax.numpy as jnp
import numpy as np
import pytest

from moped_jax.base.small_matrices import (
    inverse_and_log_determinant,
    small_inverse_lower,
    small_root,
)


@pytest.mark.slow
def test_values_and_second_derivatives_are_those_of_lapack():
    root, change = np.random.default_rng(0).normal(size=(2, 5, 5))

    def along(function):
        def flat(a):
            return jnp.append(*function(root @ root.T + np.eye(5) + (0.1 + a) * change))

        return jax.jit(lambda a: (flat(a), jax.jacfwd(jax.jacrev(flat))(a)))(0.0)

    expected = along(lambda x: (jnp.linalg.inv(x), jnp.linalg.slogdet(x)[1]))
    np.testing.assert_allclose(along(inverse_and_log_determinant), expected, atol=1e-10)


@pytest.mark.parametrize("size", [1, 3, 20])
def test_small_factors_are_those_of_lapack_in_any_units(size):
    rng = np.random.default_rng(size)
    rows = rng.normal(size=(4, size, size + 2)) * 10 ** rng.uniform(-30, 30, (4, size, 1))
    expected, scales = np.linalg.cholesky(rows @ rows.mT), np.abs(rows).max(2, keepdims=True)
    root, inverse = small_root(jnp.asarray(rows @ rows.mT))
    np.testing.assert_allclose(root / scales, expected / scales, atol=1e-12)
    for own in inverse, small_inverse_lower(jnp.asarray(expected)):
        np.testing.assert_allclose(own * scales.mT, np.linalg.inv(expected / scales), atol=1e-10)


def test_a_matrix_with_no_factor_spoils_no_other():
    root = small_root(jnp.array([[[1.0, 2], [2, 1]], [[4, 0], [0, 9]]]))[0]
    assert np.isnan(root[0]).any() and root[1].tolist() == [[2, 0], [0, 3]]
