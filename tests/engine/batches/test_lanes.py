import jax.numpy as jnp
import numpy as np
import pytest

from moped_jax.engine.batches.lanes import in_lanes


@pytest.mark.parametrize("lanes", [1, 7, 40])
def test_each_loop_takes_just_its_own_steps(lanes):
    lengths = np.random.default_rng(0).integers(0, 12, 40)
    steps, powers = in_lanes(
        lambda state, length: state[0] < length,
        lambda state, _: (state[0] + 1, state[1] * jnp.array([2, 3])),
        (jnp.zeros(40, int), jnp.ones((40, 2), int)),
        lengths,
        lanes,
    )
    np.testing.assert_array_equal(steps, lengths)
    np.testing.assert_array_equal(powers, np.array([2, 3]) ** lengths[:, None])
