import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import AffineTransform, ExpTransform

from moped_jax.priors.bounds import bounds_of
from moped_jax.priors.entries import as_entries, template_of

INF, HALVES = np.inf, dist.Categorical(np.array([0.5, 0.5]))


def bounds(**prior):
    entries = as_entries(prior)
    return bounds_of(entries, template_of(entries))


@pytest.mark.parametrize(
    ("entry", "expected"),
    [
        (dist.Normal(), (-INF, INF)),
        (dist.TruncatedNormal(0, 1, high=2), (-INF, 2)),
        (dist.HalfNormal().expand([2]).to_event(1), ([0, 0], [INF, INF])),
        (dist.Dirichlet(np.ones(2)), ([0, 0], [1, 1])),
        (dist.MixtureSameFamily(HALVES, dist.Beta(np.array([1.0, 2]), 3)), (0, 1)),
        (
            dist.MixtureGeneral(
                HALVES, [dist.Uniform(1, 2), dist.HalfNormal()], support=dist.constraints.real
            ),
            (0, INF),
        ),
        (dist.TransformedDistribution(dist.Beta(2, 2), AffineTransform(1, -3)), (-2, 1)),
        (dist.TransformedDistribution(dist.Uniform(0, 1), ExpTransform()), (1, np.e)),
        (lambda p: dist.Uniform(p["fixed"], p["first"]), (-1, INF)),
        (lambda p: dist.Uniform(-p["first"], p["first"]), (-INF, INF)),
        (lambda p: dist.LogNormal(p["first"]), (0, INF)),
        (lambda p: dist.TruncatedNormal(p["first"], 1, low=0, high=3), (0, 3)),
    ],
)
def test_the_bounds_are_those_that_hold_whatever_the_other_parameters(entry, expected):
    found = bounds(fixed=-1.0, first=dist.Uniform(1, 2), a=entry)
    assert list(found) == ["first", "a"]
    np.testing.assert_allclose(found["a"], expected)


def test_traced_bounds_are_kept():
    found = jax.vmap(lambda top: bounds(a=dist.Uniform(0, top)))(np.array([1.0, 4]))
    np.testing.assert_array_equal(found["a"], [[0, 0], [1, 4]])
