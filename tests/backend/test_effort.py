import gc
import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import moped_jax as mj
from moped_jax.backend.effort import LEVEL, Program, work


def test_work_counts_each_turn_of_a_loop():
    def of(function):
        return work(jax.make_jaxpr(function)(np.ones(100)))

    assert of(lambda x: jnp.exp(x).sum()) == 200
    assert of(lambda x: jax.lax.scan(lambda y, _: (jnp.exp(y), None), x, length=50)[0]) == 5000
    assert of(lambda x: jax.lax.while_loop(lambda y: y[0] < 9, jnp.exp, x)) == math.inf


@pytest.mark.parametrize(
    ("sizes", "level"), [([10**5], 0), ([10**7], 1), ([1, 10], 0), ([1, 10**5], 1)]
)
def test_only_much_work_is_optimised_and_it_is_traced_once(monkeypatch, sizes, level):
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
