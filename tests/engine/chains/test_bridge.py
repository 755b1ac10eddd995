import numpy as np
import pytest

from moped_jax.engine.chains.bridge import bridged, next_power


def excesses(rng, powers, memory=0.0, count=200):
    """From a standard normal in 10 dimensions to exp(7 - 2 x^2), with correlated draws."""
    x = rng.normal(size=(count, len(powers), 16, 10))
    for draw in range(1, count):
        x[draw] = memory * x[draw - 1] + np.sqrt(1 - memory**2) * x[draw]
    squares = np.sum(x**2, -1).transpose(1, 2, 0) / (1 + 3 * np.reshape(powers, (-1, 1, 1)))
    return list(7 - 1.5 * squares)


@pytest.mark.parametrize(("powers", "memory"), [([1, 0], 0.0), ([1, 0.5, 0.2, 0], 0.9)])
def test_the_error_is_the_scatter_about_the_truth_even_for_correlated_draws(powers, memory):
    rng = np.random.default_rng(0)
    runs = [bridged(np.array(powers), excesses(rng, powers, memory, 100)) for _ in range(60)]
    pulls = np.array([(run.log_evidence - 7 + 5 * np.log(4)) / run.error for run in runs])
    assert abs(pulls.mean()) < 0.4 and 0.75 < pulls.std() < 1.3


def test_draws_where_the_likelihood_is_zero_count_as_nothing():
    inside, lower = np.zeros((16, 100)), np.tile([0, -np.inf, -np.inf, -np.inf], (16, 50))
    with np.errstate(all="ignore"):
        found = bridged(np.array([1.0, 0.0]), [inside, lower])
    assert found.log_evidence == pytest.approx(np.log(0.25), abs=1e-3)


def test_rungs_that_lie_apart_show_it_and_the_next_power_mends_that():
    rng = np.random.default_rng(1)
    upper, lower = rng.normal([[[50]], [[-50]]], 10, (2, 16, 200))
    power = next_power(1.0, upper)
    between = rng.normal(100 * power - 50, 10, (16, 200))
    overlaps = bridged(np.array([1, power, 0]), [upper, between, lower]).overlaps
    assert overlaps[0] > 0.3 and overlaps[1] < 0.01
