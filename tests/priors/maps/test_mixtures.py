import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from moped_jax.backend.compiling import compiled
from moped_jax.priors.joint import Prior

Z = stats.norm.ppf((np.arange(2**14) + 0.5) / 2**14)[:, None]


def pair(weight, centres, widths):
    mixing = dist.Categorical(jnp.stack([weight, 1 - weight]))
    return dist.MixtureSameFamily(mixing, dist.Normal(jnp.asarray(centres), jnp.asarray(widths)))


@compiled
def values_at(prior, z):
    return jax.vmap(prior)(z)["x"]


@pytest.mark.parametrize(("centres", "widths"), [([0, 0.0], [1e-4, 1]), ([-1e3, 1e3], [1.0, 1])])
def test_the_map_of_a_mixture_is_its_quantile_function_and_is_odd(centres, widths):
    values = np.asarray(values_at(Prior({"x": pair(0.5, centres, widths)}), Z))
    below = stats.norm.cdf(values[:, None], centres, widths).mean(1)
    np.testing.assert_allclose(stats.norm.ppf(below), Z[:, 0], atol=2e-5)
    np.testing.assert_allclose(values, -values[::-1], rtol=1e-8)


def test_the_gap_between_components_is_beyond_reach():
    prior = Prior({"x": pair(0.5, [-10.0, 10], [1.0, 1])})
    flags = compiled(Prior.is_beyond_reach)(prior, np.array([[1e-8], [0.01], [5.0], [7.5]]))
    assert flags.tolist() == [True, False, False, True]


def test_gradients_see_the_weights_of_components_that_lie_apart():
    def evidence(weight, centre):
        prior = Prior({"x": pair(weight, [centre, 20.0], [1.0, 1])})
        logs = jax.scipy.stats.norm.logpdf(-19, values_at(prior, Z)) + jax.vmap(prior.log_weight)(Z)
        return jax.nn.logsumexp(logs)

    # Z = weight x N(-19; centre, variance 2).
    slopes = compiled(jax.grad(evidence, (0, 1)))(jnp.asarray(0.3), jnp.asarray(-20.0))
    np.testing.assert_allclose(slopes, [1 / 0.3, 0.5], rtol=2e-3)
