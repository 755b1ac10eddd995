"""What a view sees of many rows, against sums in extended precision."""

import jax.numpy as jnp
import numpy as np
import pytest

from moped_jax.compression.views import Projection


@pytest.mark.parametrize("level", [0, 1e3, 1e13])
def test_a_large_batch_keeps_its_digits_however_far_from_zero_it_lies(level):
    rng = np.random.default_rng(0)
    weights, origin = rng.normal(size=(4, 1100)) / 33, np.full(1100, level)
    data = rng.normal(origin, size=(4000, 1100))
    seen = Projection(jnp.asarray(weights), jnp.asarray(origin)).observe_rows(jnp.asarray(data))
    exact = (data[::40] - origin).astype(np.longdouble) @ weights.T
    np.testing.assert_allclose(seen[::40], exact.astype(float), atol=1e-9)
