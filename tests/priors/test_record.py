import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions.transforms import AffineTransform

from moped_jax.priors.entries import as_entries, template_of
from moped_jax.priors.record import described


class Narrow(dist.Normal):
    def __init__(self):
        super().__init__(0.5, 0.125)


def record(**prior):
    entries = as_entries(prior)
    return described(entries, template_of(entries), False)


@pytest.mark.parametrize(
    ("entry", "text"),
    [
        (np.array([0.1, 2]), "fixed at [0.1, 2.0]"),
        (dist.LogUniform(1 / 3, 2), "LogUniform(low=0.3333333333333333, high=2)"),
        (dist.Normal(np.float32(0.1), 3).expand([2]), "Normal(loc=0.1, scale=3).expand([2])"),
        (Narrow(), "Narrow(loc=0.5, scale=0.125)"),
        (
            dist.TruncatedNormal(1, 2, low=0),
            "LeftTruncatedDistribution(base_dist=Normal(loc=1, scale=2), low=0)",
        ),
        (
            dist.MultivariateNormal(np.zeros(2), np.diag([1.0, 4])),
            "MultivariateNormal(loc=[0.0, 0.0], covariance_matrix=[[1.0, 0.0], [0.0, 4.0]])",
        ),
        (
            dist.TransformedDistribution(dist.HalfNormal(2), AffineTransform(1, 3)),
            "TransformedDistribution(base_dist=HalfNormal(scale=2), "
            "transforms=[AffineTransform(loc=1, scale=3)])",
        ),
        (lambda p: dist.Normal(p["first"], 2), "conditional: Normal(loc=..., scale=2)"),
    ],
)
def test_a_prior_is_recorded_with_its_arguments(entry, text):
    assert record(first=dist.Normal(), a=entry)["a"] == text


def test_a_large_array_is_short_but_still_told_from_another():
    one, other = (record(a=np.r_[np.zeros(9999), x, np.zeros(9999)])["a"] for x in (0, 1))
    assert one != other and len(one) < 80
