import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from moped_jax.engine.dice import Dice


def test_numpy_and_jax_draw_the_same_numbers():
    def draws(key, xp):
        dice = Dice.of(key, xp).child(3)
        return (
            dice.uniform(5, 2),
            dice.below(7, 9),
            dice.cube(8, 2),
            dice.by_weight(xp.arange(4.0), 6),
        )

    traced = jax.jit(draws, static_argnums=1)(jax.random.key(5), jnp)
    jax.tree.map(np.testing.assert_array_equal, draws(jax.random.key(5), np), traced)


def test_neighbouring_keys_children_and_places_give_independent_uniform_numbers():
    dice = [Dice.of(jax.random.key(seed), np) for seed in range(4)]
    draws = np.array([own.child(number).uniform(20_000) for own in dice for number in range(4)])
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-3
    correlations = np.corrcoef(np.r_[draws[:, 1:], draws[:, :-1]]) - np.eye(32)
    assert np.abs(correlations).max() < 4.5 / 20_000**0.5
