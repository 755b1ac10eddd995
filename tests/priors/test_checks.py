import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints, transforms

import moped_jax as mj

HALVES = np.full(2, 0.5)


def model(prior, fiducial=None):
    return mj.Model(lambda p: p["x"], {"x": prior}, fiducial)


def mixed(d):
    others = [dist.Normal(np.zeros(d.batch_shape)), d]
    return dist.MixtureGeneral(dist.Categorical(HALVES), others, support=constraints.real)


FAULTS = {
    "ImproperUniform": lambda: dist.ImproperUniform(constraints.real, (2,), ()),
    "MaskedDistribution": lambda: dist.Normal(HALVES).mask(np.array([True, False])),
    "Delta": lambda: dist.Delta(HALVES),
    "Poisson": lambda: dist.Poisson(HALVES),
}
WRAPPINGS = [
    lambda d: d.to_event(1),
    lambda d: d.expand([3, 2]),
    lambda d: dist.TransformedDistribution(d, transforms.AffineTransform(0, 2.0)).to_event(1),
    mixed,
]


@pytest.mark.parametrize("wrap", WRAPPINGS)
@pytest.mark.parametrize("name", FAULTS)
def test_what_is_improper_or_not_continuous_is_refused_by_name_in_any_wrapping(name, wrap):
    with pytest.raises(TypeError, match=rf"`prior\['x'\]` holds {name}, which"):
        model(wrap(FAULTS[name]()))


def test_a_vector_whose_density_is_masked_out_is_refused():
    with pytest.raises(TypeError, match="MaskedDistribution, which is improper"):
        model(dist.Normal(HALVES).to_event(1).mask(False))


@pytest.mark.parametrize(
    ("make", "fault"),
    [
        (lambda: dist.Normal(0, np.inf), "finite, positive `scale`"),
        (lambda: dist.Uniform(0, np.inf).expand([2]), "finite bounds"),
        (lambda: dist.LogUniform(0.0, 1.0, validate_args=False), "finite bounds"),
        (lambda: dist.Gamma(1e-3, 1e-3), "integrates to 0.5"),
        (lambda: dist.StudentT(0.05), "integrates to 0.8"),
    ],
)
def test_a_prior_that_floating_point_cannot_hold_is_refused(make, fault):
    with pytest.raises(ValueError, match=fault):
        model(make())


def test_an_attribute_that_jax_would_reset_is_refused():
    class Wide(dist.Normal):
        factor = 1.0

    prior = Wide()
    prior.factor = 2.0
    with pytest.raises(TypeError, match="`factor` would fall back"):
        model(prior)


def test_a_fiducial_may_lie_in_any_component_of_a_mixture():
    prior = dist.MixtureGeneral(dist.Categorical(HALVES), [dist.Uniform(0, 1), dist.Uniform(2, 3)])
    assert model(prior, {"x": 2.5}).fiducial["x"] == 2.5
    with pytest.raises(ValueError, match="outside its prior"):
        model(prior, {"x": 1.5})
