import inspect

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import flows, transforms
from numpyro.distributions.constraints import Constraint, is_dependent

import moped_jax as mj
from moped_jax.backend.compiling import compiled
from moped_jax.priors.joint import Prior
from tests.priors.maps.catalogue import (
    CENTRE,
    COVARIANCE,
    DISTRIBUTIONS,
    REFUSED,
    ROOT,
    TRANSFORMS,
    A,
    normals,
    weights,
)
from tests.priors.maps.truths import assert_right


def exported():
    """The names of NumPyro's distributions and transforms, but for the plainly discrete."""
    abstract = (dist.Distribution, transforms.Transform, transforms.ParameterFreeTransform)
    return sorted(
        {
            name
            for module in (dist, transforms, flows)
            for name, kind in inspect.getmembers(module, inspect.isclass)
            if issubclass(kind, abstract) and kind not in abstract and not name.startswith("_")
            if not _is_discrete(inspect.getattr_static(kind, "support", None))
        }
    )


def _is_discrete(support):
    return isinstance(support, Constraint) and not is_dependent(support) and support.is_discrete


@pytest.mark.slow(cases=4)
@pytest.mark.parametrize("name", exported())
def test_all_that_numpyro_exports_gives_the_evidence_of_its_sampler_or_is_refused_by_name(name):
    if name == "UnpackTransform":  # it gives a dict, so NumPyro makes no distribution of it
        with pytest.raises((NotImplementedError, ValueError)):
            normals(transforms.UnpackTransform(lambda x: {"a": x}))
    elif name in REFUSED:
        with pytest.raises((TypeError, ValueError), match=rf"'x'.*\b{name}\b.*\. [A-Z]"):
            Prior(mj.Model(lambda p: p["x"], {"x": REFUSED[name]()}).prior)
    else:
        prior = mj.Model(lambda p: p["x"], {"x": (DISTRIBUTIONS | TRANSFORMS)[name]()}).prior
        is_weighted = name in ("EulerMaruyama", "SineBivariateVonMises", "SineSkewed")
        assert_right(prior["x"], name != "BlockNeuralAutoregressiveTransform", is_weighted)


WRAPPED = ["LKJ", "MixtureGeneral", "MixtureSameFamily", "SineSkewed", "Wishart", "ZeroSumNormal"]


@pytest.mark.slow
@pytest.mark.parametrize("name", WRAPPED)
def test_expanded_copies_are_independent_and_mapped_alike(name):
    distribution = (DISTRIBUTIONS | TRANSFORMS)[name]()
    one, many = Prior({"x": distribution}), Prior({"x": distribution.expand([2, 1]).to_event(1)})
    z = np.random.default_rng(0).normal(size=(2, one.dimension))

    @compiled
    def both(one, many, z):
        together = many(z.ravel())["x"][:, 0], many.log_weight(z.ravel())
        return together, (jax.vmap(one)(z)["x"], jax.vmap(one.log_weight)(z).sum())

    for together, apart in zip(*both(one, many, z), strict=True):
        np.testing.assert_allclose(together, apart, atol=1e-12)


BATCHED = {
    "LKJ": lambda: dist.LKJ(2, A([0.5, 6.0])),
    "Wishart": lambda: dist.Wishart(A([2.5, 9.0]), COVARIANCE[:2, :2]),
    "Student": lambda: dist.MultivariateStudentT(A([2.0, 9.0]), CENTRE, ROOT),
    "mixture": lambda: dist.MixtureSameFamily(
        dist.Categorical(A([[0.1, 0.9], [0.6, 0.4]])), dist.Normal(A([-3, 2.0]), A([1, 0.1]))
    ),
    "folded in a mixture": lambda: dist.MixtureGeneral(
        weights(0.4, 0.6), [dist.FoldedDistribution(dist.Normal(CENTRE, 1)), dist.HalfNormal(5.0)]
    ),
}


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize("name", BATCHED)
def test_each_member_of_a_batch_follows_its_own_parameters(name):
    assert_right(BATCHED[name]())


def test_a_chain_that_draws_nan_is_refused():
    with pytest.raises(ValueError, match="'x', TransformedDistribution, draws NaN"):
        Prior({"x": normals(transforms.PowerTransform(0.5))})


def test_gaussians_are_known_as_such_however_they_are_written():
    names = ["ZeroSumNormal", "PermuteTransform", "GaussianRandomWalk", "MatrixNormal"]
    priors = {name: (DISTRIBUTIONS | TRANSFORMS)[name]() for name in names}
    assert Prior(
        priors | {"x": dist.MultivariateNormal(CENTRE, COVARIANCE).expand([2])}
    ).is_gaussian
    assert not Prior({"x": dist.LogNormal()}).is_gaussian


def test_plain_priors_compile_nothing_and_others_nothing_for_new_values(compilations):
    def derived(x):
        return {"a": dist.Gamma(x, 1.0), "b": dist.Weibull(x, 1.5)}

    plain = [dist.Normal(0, 1), dist.Uniform(0, 1), dist.LogUniform(1, 2), dist.HalfNormal(1)]
    plain += [dist.TruncatedNormal(0, 1, low=0.0), dist.LogNormal(0, 1).expand([3])]
    with compilations() as first:
        Prior({str(i): d for i, d in enumerate(plain)})
    Prior(derived(2.0))
    with compilations() as second:
        Prior(derived(3.0))
    assert not first and not second
