import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import moped_jax as mj
from moped_jax.posterior import with_bounds


def test_quantiles_and_the_printed_table_use_the_weights():
    grid = np.linspace(-9, 11, 20_001)
    log_weights = jnp.asarray(special.log_softmax(stats.norm.logpdf(grid, 1, 2)))
    samples = {"a": grid, "b": np.stack([-grid, 3 * grid], 1)}
    posterior = mj.Posterior(samples, log_weights, grid[:, None], ("a", "b"))
    found, ends = posterior.quantiles([0.16, 0.84]), stats.norm.ppf([0.16, 0.84], 1, 2)
    np.testing.assert_allclose(found["a"], ends, atol=1e-3)
    np.testing.assert_allclose(found["b"], np.stack([-ends[::-1], 3 * ends], 1), atol=3e-3)
    label, *figures = str(posterior).splitlines()[2].split()
    assert label == "a"
    np.testing.assert_allclose(np.array(figures, float), [1, 2, -2.92, 1, 4.92], atol=2e-3)


def test_a_long_array_is_cut_short_in_the_table_and_the_others_are_not():
    draws = np.random.default_rng(0).normal(size=(50, 305))
    samples = {"effect": draws[:, 5:], "scales": draws[:, 1:5], "level": draws[:, 0]}
    text = str(mj.Posterior(samples, np.full(50, -np.log(50)), draws, tuple(samples)))
    shown = [line.split()[0] for line in text.splitlines()[2:-2]]
    assert shown[2:4] == ["effect[2]", "scales[0]"] and shown[-2:] == ["scales[3]", "level"]
    assert "297 more are not shown" in text


def uniformly_drawn(log_density, low, high):
    values = np.linspace(low, high, 4001)[:, None]
    log_weights = jax.nn.log_softmax(log_density(values[:, 0]))
    return with_bounds(
        mj.Posterior({"a": values[:, 0]}, log_weights, values, ("a",)),
        {"a": (np.float64(low), np.float64(high))},
    )


@pytest.mark.parametrize(
    ("centre", "limit"), [(0, "< 1.96"), (10, "> 8.04"), (2.5, None), (5, None)]
)
def test_a_posterior_that_piles_against_a_bound_prints_a_limit(centre, limit):
    text = str(uniformly_drawn(lambda a: -((a - centre) ** 2) / 2, 0, 10))
    assert text.endswith(limit) if limit else "limit" not in text


@pytest.mark.parametrize("turn", [2 * np.pi, 360])
def test_an_angle_is_summarised_on_the_circle(turn):
    scale = turn / (2 * np.pi)
    angle = uniformly_drawn(lambda a: 25 * np.cos(a / scale - 0.1), 0, turn)
    for mean in angle.mean()["a"], jax.jit(mj.Posterior.mean)(angle)["a"]:
        assert float(mean) == pytest.approx(0.1 * scale, rel=0.01)
    assert float(angle.std()["a"]) == pytest.approx(0.2 * scale, rel=0.02)
    np.testing.assert_allclose(angle.quantiles([0.16, 0.84])["a"] / scale, [-0.1, 0.3], atol=0.01)
    assert "limit" not in str(angle)


def test_a_parameter_that_does_not_wrap_is_no_angle():
    falling = uniformly_drawn(lambda a: -a / 100, 0, 360)
    assert float(falling.mean()["a"]) == pytest.approx(100 - 360 / np.expm1(3.6), rel=1e-3)
