"""Derivatives of ln Z against quadrature. A grid stands in for a sampler, to compile quickly."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import moped_jax as mj
from benchmarks.gauntlet import derivatives
from tests.backend.test_deferred import WRAPPERS

KEY = jax.random.key(0)


class Grid(mj.Integrator):
    """Over the prior of one parameter, and ever finer towards the best of its points."""

    gradient: ClassVar[str] = "posterior"

    def __call__(self, target, key):
        steps, centre = jnp.linspace(-1, 1, 4000), 0.0
        for width in (7.0, 0.01, 1e-5):
            points = centre + width * steps
            centre = points[jnp.argmax(jax.vmap(target.log_posterior)(points[:, None]))]
        positions = (centre + 1e-5 * jnp.sinh(14 * steps))[:, None]
        log_weights = jax.vmap(target.log_posterior)(positions) + jnp.log(jnp.cosh(14 * steps))
        value = jax.nn.logsumexp(log_weights) + jnp.log(14e-5 * (steps[1] - steps[0]))
        return target.evidence(value, jnp.zeros(()), positions, log_weights, 0, jnp.zeros(()))


def log_evidence(problem):
    def at(a):
        model = problem.model(a)
        return mj.evidence(model, problem.data, problem.noise, key=KEY, method=Grid()).log_evidence

    return at


def two_derivatives(function):
    return jax.jvp(lambda a: jax.jvp(function, (a,), (1.0,))[1], (0.0,), (1.0,))


def one_parameter(kind, true, sigma):
    return derivatives.one_parameter(np.random.default_rng(0), kind, true, sigma)


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize(
    "names", [("map", "cond"), pytest.param(("scan", "checkpoint", "vmap"), marks=pytest.mark.slow)]
)
def test_a_hessian_keeps_its_variance_term_inside_loops(names):
    problem = one_parameter("normal", 0.4, 0.3)
    function = lambda x: log_evidence(problem)(x - 1)  # noqa: E731
    for name in names:
        function = WRAPPERS[name](function)
    assert jax.jit(jax.hessian(function))(1.0) == pytest.approx(problem.truth()[1], rel=1e-3)


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize(
    "kind",
    [
        kind
        if kind in ("uniform", "laplace")
        else pytest.param(kind, marks=pytest.mark.calibration)
        for kind in derivatives.PRIORS
    ],
)
def test_derivatives_in_a_prior_are_right_however_precise_the_data(kind):
    for true, sigma in [(0.7, 2), (0.3, 0.2), (0.7, 1e-2), (1.4, 1e-4)]:
        problem = one_parameter(kind, true, sigma)
        np.testing.assert_allclose(two_derivatives(log_evidence(problem)), problem.truth(), 0.01)


@pytest.mark.slow
def test_a_gradient_in_the_prior_sees_a_likelihood_that_jumps():
    def ours(centre):
        model = mj.LikelihoodModel(
            lambda p, _: jnp.where(p["x"] > 0.3, 0.0, -2.0), {"x": dist.Normal(centre, 1)}
        )
        return mj.evidence(model, np.zeros(1), key=KEY, method=Grid()).log_evidence

    lower = np.exp(-2) * stats.norm.cdf(0.3)
    truth = (1 - np.exp(-2)) * stats.norm.pdf(0.3) / (stats.norm.sf(0.3) + lower)
    assert jax.grad(ours)(0.0) == pytest.approx(truth, rel=0.01)


@pytest.mark.slow
def test_a_posterior_mean_has_the_gradient_of_the_closed_form():
    def ours(centre):
        prior, derived = {"x": dist.Normal(centre, 2)}, {"square": lambda p: p["x"] ** 2}
        model = mj.Model(lambda p: p["x"] * jnp.ones(1), prior, derived=derived)
        noise = mj.DiagonalNoise(sigma=np.ones(1))
        result = mj.evidence(model, np.ones(1), noise, key=KEY, method=Grid())
        return jnp.stack(list(result.posterior.mean().values()))

    # The posterior's mean is (centre + 4) / 5.
    np.testing.assert_allclose(jax.jacfwd(ours)(0.5), [0.2, 2 * 0.9 * 0.2], rtol=1e-3)


@pytest.mark.slow
def test_a_mixture_with_a_moving_bound_refuses_a_second_derivative():
    def ours(high):
        parts = [dist.Uniform(0.0, high), dist.Uniform(-2.0, 2.0)]
        mixture = dist.MixtureGeneral(
            dist.Categorical(jnp.array([0.5, 0.5])), parts, support=dist.constraints.real
        )
        model = mj.Model(lambda p: p["x"] * jnp.ones(1), {"x": mixture})
        noise = mj.DiagonalNoise(sigma=np.ones(1))
        return mj.evidence(model, np.ones(1), noise, key=KEY, method=Grid()).log_evidence

    with pytest.raises(TypeError, match="no second derivative"):
        jax.eval_shape(jax.hessian(ours), 1.0)


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize(("inner", "outer"), [(0, 1), (1, 0)])
def test_a_gaussians_centre_and_a_bound_have_their_mixed_derivative(inner, outer):
    times, sigma = np.linspace(0.5, 1, 10), 0.2
    data, (nodes, weights) = 1.7 * times + 0.4, np.polynomial.legendre.leggauss(200)

    def ours(centre, high):
        prior = {"slope": dist.Uniform(0, high), "level": dist.Normal(centre, 0.3)}
        model = mj.Model(lambda p: p["slope"] * times + p["level"], prior)
        noise, method = mj.DiagonalNoise(sigma=np.full(10, sigma)), mj.Importance(samples=2**16)
        return mj.evidence(model, data, noise, key=jax.random.key(0), method=method).log_evidence

    def true(centre, high):
        means = high * (nodes[:, None] + 1) / 2 * times + centre
        spread = dist.MultivariateNormal(means, sigma**2 * np.eye(10) + 0.3**2)
        return jax.nn.logsumexp(spread.log_prob(data), b=weights / 2)

    found, wanted = (jax.value_and_grad(jax.grad(f, inner), outer)(0.2, 2.0) for f in (ours, true))
    np.testing.assert_allclose(found, wanted, rtol=0.02)
