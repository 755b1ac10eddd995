import gc
import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import moped_jax as mj
from moped_jax.backend.compiling import Prepared, compiled
from moped_jax.backend.effort import LEVEL, Program, work
from moped_jax.backend.uncompiled.steps import STEPS


def test_work_counts_each_turn_of_a_loop():
    def of(function):
        return work(jax.make_jaxpr(function)(np.ones(100)))

    assert of(lambda x: jnp.exp(x).sum()) == 200
    assert of(lambda x: jax.lax.scan(lambda y, _: (jnp.exp(y), None), x, length=50)[0]) == 5000
    assert of(lambda x: jax.lax.while_loop(lambda y: y[0] < 9, jnp.exp, x)) == math.inf


@pytest.mark.parametrize(
    ("sizes", "level"), [([10**5], 0), ([10**7], 1), ([1, 10], 0), ([1, 10**5], 1)]
)
def test_only_much_work_is_optimised_and_it_is_traced_once(
    monkeypatch, always_compiled, sizes, level
):
    levels, traces, jit = [], [], jax.jit

    def recorded(function, compiler_options):
        levels.append(compiler_options[LEVEL])
        return jit(function, compiler_options=compiler_options)

    def body(*arrays):
        traces.append(gc.isenabled())
        return jnp.exp(arrays[-1]).sum()

    monkeypatch.setattr(jax, "jit", recorded)
    program = Program(body, {LEVEL: 1})
    for _ in range(2):
        assert program(*map(np.zeros, sizes)) == sizes[-1]
    assert levels[-1] == level and traces == [False] and gc.isenabled()


def test_a_small_program_compiles_only_if_it_is_called_often_or_in_float32(compilations):
    def compiles(call):
        with compilations() as names:
            np.testing.assert_allclose(call(lambda x: jnp.exp(x) @ x, np.ones(9999)), 27180, 1e-4)
        return [name for name in names if "lambda" in name]

    assert not compiles(lambda function, x: compiled(function)(x))
    assert not compiles(lambda function, x: Prepared(function)(x, calls=10))
    assert compiles(lambda function, x: Prepared(function)(x, calls=10**4))
    assert compiles(lambda function, x: Prepared(function)(x))
    with jax.enable_x64(False):
        assert compiles(lambda function, x: compiled(function)(x))


def test_a_step_that_numpy_refuses_is_left_to_the_compiler(monkeypatch):
    monkeypatch.setitem(STEPS, "exp", lambda: lambda x: x.reshape(7))
    assert compiled(lambda x: jnp.exp(x).sum())(np.zeros(3)) == 3


def test_a_result_of_numpy_is_an_array_of_its_own_with_the_type_that_jit_gives():
    same = compiled(lambda x: x)
    for x in np.zeros(64), np.zeros(64, np.float32), np.zeros(64, int):
        kept = same(x)
        x += 1
        assert isinstance(kept, jax.Array) and kept.dtype == x.dtype and not kept.any()
    assert same(jnp.asarray(1.0)).weak_type and not same(jnp.ones(())).weak_type


def test_a_likelihood_that_is_finite_only_once_compiled_has_its_best_fit():
    def log_likelihood(p, data):
        return jnp.log(jnp.exp(-jnp.sum((data - p["a"]) ** 2) / 2))

    if jax.jit(log_likelihood)({"a": 0.0}, 80.0) == -np.inf:
        pytest.skip("this XLA does not simplify it")
    model = mj.LikelihoodModel(log_likelihood, {"a": dist.Normal()})
    best = mj.compare(model, np.array([-40.0, 41]), key=0).best_fit("model")
    assert best.log_likelihood == pytest.approx(-(40.5**2), abs=1e-4)


def test_a_mask_that_hides_nan_once_compiled_hides_it_from_the_whole_comparison():
    times, starts = np.linspace(0, 1, 60), (np.arange(20_000)[:, None] + 0.5) / 20_000
    data = np.random.default_rng(0).normal(3 * np.maximum(times - 0.4, 0) ** 1.5, 0.1)
    fits = stats.norm.logpdf(data, 3 * np.maximum(times - starts, 0) ** 1.5, 0.1).sum(1)

    def mean(p):
        return 3 * ((times > p["start"]) * (times - p["start"]) ** 1.5)

    model, noise = (
        mj.Model(mean, {"start": dist.Uniform()}),
        mj.DiagonalNoise(sigma=np.full(60, 0.1)),
    )
    result = mj.compare(model, data, noise, key=0)
    due = special.logsumexp(fits, b=1 / len(fits))
    assert result.log_evidence["model"] == pytest.approx(due, abs=0.01)
    assert result.best_fit("model").log_likelihood == pytest.approx(fits.max(), abs=0.01)


def test_a_comparison_gives_the_same_with_every_program_compiled(request):
    x, rng = np.linspace(0, 4, 120), np.random.default_rng(0)
    noise = mj.DenseNoise(0.01 * 0.5 ** abs(np.arange(120) - np.arange(120)[:, None]))
    prior = {
        "height": dist.LogNormal(),
        "at": dist.Uniform(1, 3),
        "knots": dist.Normal().expand([2]),
    }

    def mean(p):
        ramp = jnp.interp(x, np.array([0.0, 4]), p["knots"])
        return ramp.at[::7].add(0.1 * p["at"]) + p["height"] * jnp.tanh(3 * (x - p["at"]))

    data = mean({"height": 1.0, "at": 2.2, "knots": jnp.ones(2)}) + noise.colour(
        rng.normal(size=120)
    )

    def figures():
        result = mj.compare(mj.Model(mean, prior), data, noise, key=0)
        assert result.reliable
        return result.log_evidence["model"], result.best_fit("model").log_likelihood

    quick = figures()
    request.getfixturevalue("always_compiled")
    np.testing.assert_allclose(figures(), quick, rtol=0, atol=1e-4)


def test_garbage_is_collected_again_after_a_trace_that_fails():
    with pytest.raises(ZeroDivisionError):
        Program(lambda x: 1 / 0, {LEVEL: 1})(np.zeros(1))
    assert gc.isenabled()


def test_a_comparison_is_right_where_the_user_has_disabled_jit():
    x, rates = np.linspace(0, 1, 20), np.linspace(-8, 8, 4001)
    model = mj.Model(lambda p: jnp.exp(p["a"] * x), {"a": dist.Normal()})
    fits = stats.norm.logpdf(x, np.exp(rates[:, None] * x)).sum(1) + stats.norm.logpdf(rates)
    with jax.disable_jit():
        result = mj.compare(model, x, mj.DiagonalNoise(sigma=np.ones(20)), key=jax.random.key(0))
    assert result.log_evidence["model"] == pytest.approx(special.logsumexp(fits, b=0.004), abs=0.01)
