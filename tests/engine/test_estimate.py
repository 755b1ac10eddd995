import numpy as np

from moped_jax.engine.estimate import from_the_centre_out
from moped_jax.posterior import Posterior


def test_a_light_mode_always_gets_its_share_of_the_draws():
    for rng in map(np.random.default_rng, range(20)):
        positions = rng.normal(size=(8192, 2))
        positions[rng.permutation(8192)[:96], 0] += 30
        posterior = Posterior({}, np.full(8192, -np.log(8192)), positions, ())
        assert np.sum(from_the_centre_out(posterior, 256)[:, 0] > 15) == 3
