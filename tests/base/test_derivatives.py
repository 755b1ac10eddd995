"""Models that hold solvers, networks and rules of their own, with the real libraries."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import numpyro.distributions as dist
import optimistix
import pytest
from jax.experimental.ode import odeint
from scipy import stats

import moped_jax as mj
from moped_jax.base.derivatives import value_and_jacobian
from moped_jax.models.layout import Layout
from tests.problems import on_a_grid

KEY = jax.random.key(0)
TIMES = np.linspace(0, 3, 12)
NOISE = mj.DiagonalNoise(sigma=np.full(12, 0.05))


def logistic(q, xp=np):
    return 1 / (1 + 9 * xp.exp(-q * TIMES))


def by_odeint(q):
    return odeint(lambda y, t, q: q * y * (1 - y), 0.1, TIMES, q)


def by_diffrax(q, **options):
    term, at = diffrax.ODETerm(lambda t, y, q: q * y * (1 - y)), diffrax.SaveAt(ts=TIMES)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 3, 0.1, 0.1, q, saveat=at, **options).ys


def by_optimistix(q):
    def equation(y, q):
        return jnp.log(9 * y / (1 - y)) - q * TIMES

    solver = optimistix.Newton(1e-10, 1e-10)
    return optimistix.root_find(equation, solver, logistic(1.02 * q, jnp), q).value


def by_lineax(q):
    operator = lineax.MatrixLinearOperator(jnp.diag(1 + 9 * jnp.exp(-q * TIMES)))
    return lineax.linear_solve(operator, jnp.ones(12)).value


def by_reverse_rule(q):
    function = jax.custom_vjp(jax.nn.sigmoid)
    function.defvjp(lambda x: (function(x),) * 2, lambda y, slope: (slope * y * (1 - y),))
    return function(q * TIMES - np.log(9))


def by_loop(q):
    def improve(y):
        return y * (2 - y * (1 + 9 * jnp.exp(-q * TIMES)))

    return jax.lax.while_loop(lambda y: abs(improve(y) - y).max() > 1e-14, improve, 0.1 + 0 * TIMES)


def on_the_host(q):
    shape = jax.ShapeDtypeStruct((12,), float)
    return jax.pure_callback(host_logistic, shape, q, vmap_method="broadcast_all")


def host_logistic(q):
    return logistic(np.asarray(q)[..., None])


MEANS = [by_odeint, by_diffrax, by_optimistix, by_lineax, by_reverse_rule, by_loop, on_the_host]
DATA = logistic(1.4) + 0.05 * np.random.default_rng(0).normal(size=12)


def model_of(mean, high=3.0, fiducial=1.4):
    return mj.Model(lambda p: mean(p["q"]), {"q": dist.Uniform(0.2, high)}, {"q": fiducial})


def truth(data=DATA, high=3.0):
    return on_a_grid(logistic, data, 0.05, 0.2, high)


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize("mean", MEANS)
def test_the_fisher_matrix_is_right_in_whichever_mode_works(mean):
    slopes = TIMES * logistic(1.4) * (1 - logistic(1.4))
    found = mj.moped(model_of(mean), NOISE).fisher_matrix()
    assert found == pytest.approx(slopes @ slopes / 0.05**2, rel=2e-6)


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize("mean", MEANS)
def test_the_evidence_is_right_and_a_second_call_compiles_nothing(mean, compilations):
    first = mj.compare(model_of(mean), DATA, NOISE, key=KEY, compression="none")
    assert first.reliable and first.log_evidence["model"] == pytest.approx(truth(), abs=0.01)
    with compilations() as names:
        mj.compare(model_of(mean, high=2.9), DATA, NOISE, key=KEY, compression="none")
    assert names == []


@pytest.mark.slow
@pytest.mark.calibration
@pytest.mark.parametrize(
    "mean",
    [pytest.param(by_diffrax, marks=pytest.mark.calibration), by_lineax, by_loop, on_the_host],
)
def test_ln_z_has_a_gradient_under_vmap_whatever_the_mean_has(mean):
    def log_evidence(high, data):
        method = mj.Importance(1024)
        return mj.evidence(model_of(mean, high), data, NOISE, key=KEY, method=method).log_evidence

    rows = np.stack([DATA, DATA + 0.02])
    found = jax.jit(jax.vmap(jax.grad(log_evidence), (None, 0)))(1.45, rows)
    expected = [(truth(row, 1.4501) - truth(row, 1.4499)) / 2e-4 for row in rows]
    np.testing.assert_allclose(found, expected, rtol=0.05)


@pytest.mark.slow
@pytest.mark.calibration
def test_a_solver_that_fails_leaves_a_reported_region_of_zero_likelihood():
    def mean(q):
        # Beyond q = 2.3, the steps are too short to arrive.
        term = diffrax.ODETerm(lambda t, y, q: q * y * (1 - y))
        step, at = jnp.where(q > 2.3, 0.01, 0.1), diffrax.SaveAt(ts=TIMES)
        return diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, 3, step, 0.1, q, saveat=at, max_steps=40
        ).ys

    data = logistic(np.array([[2.25], [1.0]]))
    result = mj.compare(model_of(mean), data, NOISE, key=KEY)
    expected = [truth(row, 2.3) + np.log(2.1 / 2.8) for row in data]
    np.testing.assert_allclose(result.log_evidence["model"], expected, atol=0.02)
    assert result.invalid_share["model"] == pytest.approx(0.25, abs=0.01) and result.reliable.all()


@pytest.mark.slow
def test_a_root_that_is_not_found_spoils_only_its_own_point_and_slope():
    def mean(q):
        solver = optimistix.Newton(1e-10, 1e-10)
        return (
            optimistix.root_find(lambda y, q: y**2 - q, solver, 1.0, q, max_steps=30).value * TIMES
        )

    function = model_of(mean).traced("m", Layout.vector(12)).function
    values, slopes = jax.jit(
        jax.vmap(lambda q: value_and_jacobian(lambda q: function({"q": q}), q))
    )(np.array([4.0, -1.0, 9.0]))
    np.testing.assert_allclose(values[:, -1], [6, np.nan, 9])
    np.testing.assert_allclose(slopes[::2, -1], [0.75, 0.5])


@pytest.mark.slow
@pytest.mark.calibration
def test_a_likelihood_with_a_solver_has_its_hessian_and_a_sampler_its_gradient():
    def log_likelihood(p, data):
        return dist.Normal(by_odeint(p["q"]), 0.05).log_prob(data).sum()

    def exact(q):
        return stats.norm.logpdf(DATA, logistic(q), 0.05).sum()

    model = mj.LikelihoodModel(log_likelihood, {"q": dist.Uniform(0.2, 3)}, {"q": 1.4})
    curvature = -np.diff([exact(q) for q in (1.399, 1.4, 1.401)], 2)[0] * 1e6
    assert mj.score(model, DATA).fisher_matrix() == pytest.approx(curvature, rel=1e-4)
    result = mj.evidence(model, DATA, key=KEY, method=mj.SMC(512))
    assert result.reliable and abs(result.log_evidence - truth()) < 4 * result.error < 0.5


@pytest.mark.slow
def test_a_network_with_new_weights_compiles_nothing(compilations):
    def run(seed):
        network = eqx.nn.MLP("scalar", 12, 8, 2, jnp.tanh, key=jax.random.key(seed))
        first, second, last = (jax.device_get((x.weight, x.bias)) for x in network.layers)

        def exact(q):
            hidden = np.tanh(np.tanh(q * first[0][:, 0] + first[1]) @ second[0].T + second[1])
            return hidden @ last[0].T + last[1]

        with compilations() as names:
            result = mj.compare(model_of(network), exact(1.0), NOISE, key=KEY, compression="none")
        expected = on_a_grid(exact, exact(1.0), 0.05, 0.2, 3)
        assert result.log_evidence["model"] == pytest.approx(expected, abs=0.01)
        return names

    assert run(0) and not run(1)


@pytest.mark.parametrize("value", [2e-9, 1.3, 2460000.3])
def test_differences_find_their_step_for_a_parameter_of_any_size(value):
    scale = min(value, 1)

    def function(x):
        shape = jax.ShapeDtypeStruct((), float)
        return jax.pure_callback(lambda x: np.sin(x / scale), shape, x, vmap_method="expand_dims")

    slope = value_and_jacobian(function, np.array(value))[1]
    assert slope * scale == pytest.approx(np.cos(value / scale), abs=1e-6)
