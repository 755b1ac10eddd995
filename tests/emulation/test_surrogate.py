import numpy as np
import pytest

from moped_jax.emulation.surrogate import _whitening


@pytest.mark.parametrize("seed", range(5))
def test_the_calls_of_a_narrow_line_keep_their_lengths_in_sigma(seed):
    centres = np.random.default_rng(seed).uniform(0, 800, (20, 1))
    lines = 8 * np.exp(-0.5 * ((np.arange(800) - centres) / 2) ** 2)
    values = lines @ _whitening(lines, lambda rows: rows / 0.25)
    np.testing.assert_allclose(values @ values.T, lines @ lines.T / 0.25, atol=1e-3)
