"""Distributions that users write themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from scipy import stats

from moped_jax.priors.joint import Prior
from tests.priors.maps.truths import assert_right


class Bell(dist.Distribution):
    """A normal with attributes that it does not declare, and with faults to order."""

    support = constraints.real

    def __init__(self, width=1.0, drawn=None, extra=0.0, event=()):
        self.width, self.extra = jnp.atleast_1d(width), jnp.atleast_1d(extra)
        self.drawn = self.width if drawn is None else jnp.atleast_1d(drawn)
        self.support = constraints.independent(constraints.real, len(event))
        super().__init__((), event)

    def sample(self, key, sample_shape=()):
        return self.drawn[0] * jax.random.normal(key, self.shape(sample_shape))

    def log_prob(self, value):
        each = jax.scipy.stats.norm.logpdf(value, 0, self.width[0])
        return each.sum(tuple(range(-self.event_dim, 0))) + self.extra[0]


class Shifted(dist.Normal):
    def sample(self, key, sample_shape=()):
        return super().sample(key, sample_shape) + 3

    def log_prob(self, value):
        return super().log_prob(value - 3)


class HalfShifted(dist.Uniform):
    def sample(self, key, sample_shape=()):
        return super().sample(key, sample_shape) ** 2


class Tilted(dist.LogNormal):
    def log_prob(self, value):
        return super().log_prob(value) + jnp.log(value)


class Renamed(dist.Normal):
    def __init__(self):
        super().__init__(1.0, 2.0)


def quantile(distribution, z=1.0):
    return jax.jit(lambda prior: prior(jnp.full(1, z))["x"])(Prior({"x": distribution}))


def test_a_subclass_that_overrides_its_parent_is_followed():
    assert quantile(Shifted(0.0, 2.0)) == pytest.approx(5, abs=1e-6)


def test_a_subclass_that_overrides_nothing_keeps_the_closed_form():
    assert Prior({"x": Renamed()}).is_gaussian


def test_a_users_vector_density_gives_the_evidence_of_its_sampler():
    assert_right(Bell(2.0, event=(3,)), is_weighted=True)


@pytest.mark.slow
def test_undeclared_attributes_are_never_stale_and_compile_nothing_anew(compilations):
    Prior({"x": Bell(2.0)})
    with compilations() as names:
        Prior({"x": Bell(3.0)})
    assert not names and quantile(Bell(3.0)) == pytest.approx(3, abs=1e-6)


@pytest.mark.parametrize(
    ("make", "fault"),
    [
        (lambda: Bell(extra=0.01), "Bell, integrates to 1.01"),
        (lambda: Bell(drawn=1.08), "Bell, has a `log_prob` that"),
        (lambda: Bell(extra=0.05, event=(3,)), "Bell, has a `log_prob` that"),
        (lambda: Bell(drawn=1.08, event=(3,)), "Bell, has a `log_prob` that"),
        (lambda: Bell(extra=0.01).expand([2]).to_event(1), "Bell, integrates to"),
        (lambda: HalfShifted(0.0, 1.0), "HalfShifted, has a `log_prob` that"),
        (lambda: Tilted(0.0, 1.0), f"Tilted, integrates to {stats.lognorm(1).mean():.4g}"),
    ],
)
def test_a_density_that_is_not_that_of_its_sampler_is_refused_by_name(make, fault):
    with pytest.raises(ValueError, match=f"prior of 'x', {fault}"):
        Prior({"x": make()})


def test_under_jit_a_fault_is_raised_if_known_and_else_gives_nan():
    faulty = Bell(extra=0.01)
    with pytest.raises(ValueError, match="integrates to"):
        jax.jit(lambda: quantile(faulty))()
    traced = jax.jit(lambda extra: quantile(Bell(extra=extra)))
    assert traced(0.0) == pytest.approx(1, abs=1e-6) and np.isnan(traced(0.01))


def test_a_users_transform_needs_no_inverse_or_jacobian():
    class Sine(dist.transforms.ParameterFreeTransform):
        def __call__(self, x):
            return jnp.sin(x)

    prior = Prior({"x": dist.TransformedDistribution(dist.Normal(0.0, 2.0), Sine())})
    assert prior(jnp.ones(1))["x"] == pytest.approx(np.sin(2))
    assert np.isfinite(prior.position({"x": jnp.asarray(0.3)})).all()
