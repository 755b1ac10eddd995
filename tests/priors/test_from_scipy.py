import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats

import moped_jax as mj
from moped_jax.priors.bounds import bounds_of
from moped_jax.priors.entries import as_entries, template_of
from moped_jax.priors.joint import Prior

Z = np.array([-4.0, -2.2, -0.7, 0.1, 0.9, 2.5, 4.0])
TWINS = [
    *(f(2, 3) for f in (stats.norm, stats.uniform, stats.cauchy, stats.laplace, stats.logistic)),
    *(f(2, 3) for f in (stats.gumbel_r, stats.expon, stats.halfnorm, stats.halfcauchy)),
    *(f(2.5, 2, 3) for f in (stats.t, stats.gamma, stats.chi2, stats.invgamma, stats.pareto)),
    *(f(1.5, 4, loc=2, scale=3) for f in (stats.beta, stats.loguniform, stats.truncnorm)),
    stats.truncnorm(-np.inf, b=1, scale=3),
    stats.lognorm(0.7, scale=3),
    stats.weibull_min(1.5, 2, 3),
    stats.rayleigh(scale=3),
]


class Parabola(stats.rv_continuous):
    def _pdf(self, x):
        return 3 * x**2


TABLES = {
    "on a line": stats.skewnorm(4, 2, 3),
    "with a kink": stats.triang(0.3, 2, 3),
    "below a bound": stats.weibull_max(1.5, 2, 3),
    "with a heavy tail": stats.lomax(1.2),
    "with a gap": stats.rv_histogram(([1, 0, 3, 2], [0, 1, 2, 3, 7]), density=False),
    "under a borrowed name": Parabola(a=0, b=1, name="norm")(),
}


def converted(entry):
    return as_entries({"a": entry})["a"]


def assert_bounds(entry, expected):
    entries = as_entries({"a": entry})
    np.testing.assert_allclose(bounds_of(entries, template_of(entries))["a"], expected)


@pytest.mark.parametrize("own", TWINS, ids=lambda own: own.dist.name)
def test_a_twin_has_the_density_and_the_support_of_the_original(own):
    values = own.ppf(special.ndtr(Z))
    np.testing.assert_allclose(converted(own).log_prob(values), own.logpdf(values), atol=1e-6)
    assert_bounds(own, own.support())


@pytest.mark.slow
@pytest.mark.parametrize("own", TABLES.values(), ids=TABLES)
def test_a_table_has_the_quantiles_the_density_and_the_support_of_the_original(own):
    made, values = converted(own), own.ppf(special.ndtr(Z))
    np.testing.assert_allclose(made.log_prob(values), own.logpdf(values), atol=2e-3)
    found = dist.transforms.ComposeTransform(made.transforms)(Z)
    np.testing.assert_allclose(np.abs(special.ndtri(own.cdf(found))), np.abs(Z), atol=2e-4)
    assert_bounds(own, own.support())


def test_a_table_has_no_density_in_a_gap():
    assert converted(TABLES["with a gap"]).log_prob(np.full(7, 1.5)).max() < -20


@pytest.mark.slow
def test_vectors_and_the_newer_classes_are_taken_too():
    point, matrix = np.array([0.3, 0.7]), np.array([[2.0, 0.5], [0.5, 1]])
    for own in (
        stats.multivariate_normal([1, 2], matrix),
        stats.multivariate_t([1, 2], matrix, df=4),
        stats.dirichlet([2, 3]),
        stats.norm([1, 2], 3),
        stats.Normal(mu=1, sigma=2),
        stats.Uniform(a=-1, b=2),
        stats.skewnorm([1, -3], scale=[1, 2]),
        stats.truncate(stats.Normal(), lb=0.1),
    ):
        np.testing.assert_allclose(converted(own).log_prob(point), own.logpdf(point), atol=1e-3)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (stats.poisson(3), "is discrete"),
        (stats.multinomial(3, [0.5, 0.5]), "is discrete"),
        (stats.norm, r"norm_gen.*with its arguments"),
        (stats.gaussian_kde([1.0, 2, 4]), "gaussian_kde, which cannot be a prior"),
        (stats.norm(0, -1), "not valid"),
        (stats.gamma(-1), "not valid"),
        (stats.uniform(0, np.inf), "infinite"),
        (stats.multivariate_normal([0, 0], np.ones((2, 2)), allow_singular=True), "singular"),
        (Parabola(a=0, b=2)(), "integrates to 8"),
    ],
)
def test_what_cannot_be_a_prior_is_refused_by_name(entry, message):
    with pytest.raises((TypeError, ValueError), match=rf"prior\['a'\].*{message}"):
        converted(entry)


def test_a_conditional_prior_may_shift_and_scale_any_family():
    entries = {
        "s": stats.uniform(1, 2),
        "a": lambda p: stats.skewnorm(4, p["s"], p["s"]),
        "b": lambda p: stats.lognorm(p["s"], 1, scale=p["s"]),
    }
    found = jax.jit(Prior.__call__)(Prior(as_entries(entries)), Z[2:5])
    s = 1 + 2 * special.ndtr(Z[2])
    for name, level in zip("ab", special.ndtr(Z[3:5]), strict=True):
        assert found[name] == pytest.approx(entries[name]({"s": s}).ppf(level), rel=1e-5)
    with pytest.raises(ValueError, match="only its `loc` and `scale`"):
        Prior(as_entries(entries | {"a": lambda p: stats.skewnorm(p["s"])}))


@pytest.mark.slow
@pytest.mark.calibration
def test_evidences_under_scipys_priors_are_those_of_quadrature():
    def truth(own):
        def integrand(a):
            return own.pdf(a) * stats.norm.pdf([0.4, 1.1], a, 0.8).prod()

        return np.log(integrate.quad(integrand, *own.support())[0])

    first, noise = stats.triang(0.3, 0, 3), mj.DiagonalNoise(sigma=np.full(2, 0.8))
    model = mj.Model(lambda p: p["a"] * np.ones(2), {"a": first})
    result = mj.compare(
        model, np.array([0.4, 1.1]), noise, key=jax.random.key(0), compression="none"
    )
    assert result.priors == {"model": {"a": "scipy.stats.triang(c=0.3, loc=0.0, scale=3.0)"}}
    for own in first, stats.triang(0.5, 0.1, 2), stats.triang(0.5, -3, 9):
        new = result if own is first else result.with_priors({"model": {"a": own}})
        assert new.reliable and new.log_evidence["model"] == pytest.approx(truth(own), abs=0.02)
        np.testing.assert_allclose(new.posterior("model").bounds["a"], own.support())
