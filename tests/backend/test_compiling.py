import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import moped_jax as mj
from moped_jax.backend.compiling import Prepared, compiled, short_sums


def test_new_values_compile_nothing_and_a_new_setting_compiles_once(compilations, always_compiled):
    @compiled
    def power(x, exponent):
        return x**exponent

    x = jax.device_put(np.arange(3.0))
    with compilations() as names:
        found = [power(x, 2), power(x + 1, 2), power(x, 3), jax.jit(lambda x: power(x, 2))(x)]
    np.testing.assert_array_equal(found, [[0, 1, 4], [1, 4, 9], [0, 1, 8], [0, 1, 4]])
    assert names.count("jit(power)") == 2


class Counted:
    """A static leaf that counts how often it is hashed."""

    hashes = 0

    def __hash__(self):
        self.hashes += 1
        return 0


def test_a_prepared_function_shares_programs_and_looks_at_its_fixed_part_once(compilations):
    def raised(fixed, x):
        return {"value": fixed["scale"] * x ** fixed["exponent"], "exponent": fixed["exponent"]}

    x, tag = np.arange(3.0), Counted()
    with compilations() as names:
        first, second, third = (
            Prepared(raised, {"scale": np.array(scale), "exponent": exponent, "tag": tag})
            for scale, exponent in [(1.0, 2), (5.0, 2), (1.0, 3)]
        )
        hashes = tag.hashes
        found = [first(x), first(x + 1), second(x), third(x)]
    values = [result["value"] for result in found]
    np.testing.assert_array_equal(values, [[0, 1, 4], [1, 4, 9], [0, 5, 20], [0, 1, 8]])
    assert found[-1]["exponent"] == 3
    assert isinstance(found[-1]["exponent"], int)
    assert names.count("jit(raised)") == 2
    assert tag.hashes == hashes


def test_a_sum_after_a_product_is_right_at_a_size_where_jaxlib_0_10_2_gets_it_wrong():
    rows, matrix = np.random.default_rng(0).normal(size=(16385, 3)), np.eye(3)
    squares = compiled(jax.vmap(lambda row: jnp.sum((jnp.asarray(matrix) @ row) ** 2)))(rows)
    np.testing.assert_allclose(squares, np.sum(rows**2, 1))


COLD = """
import jax, jax.numpy as jnp, numpy as np, numpyro.distributions as dist
import moped_jax as mj

def count(event, duration, **details):
    if event.endswith("backend_compile_duration"):
        print(details.get("fun_name"))

jax.config.update("jax_enable_x64", True)
jax.monitoring.register_event_duration_secs_listener(count)
times = np.linspace(0, 1, 40)
models = {
    "decay": mj.Model(lambda p: 3 * jnp.exp(-p["rate"] * times), {"rate": dist.Uniform(0.5, 4)}),
    "level": mj.Model(lambda p: p["level"] * np.ones(40), {"level": dist.Normal(0, 3)}),
}
data = 3 * np.exp(-2 * times) + np.random.default_rng(1).normal(size=40)
assert mj.compare(models, data, mj.DiagonalNoise(sigma=np.ones(40)), key=jax.random.key(0)).reliable
"""


@pytest.mark.slow
def test_a_first_comparison_compiles_few_programs():
    run = subprocess.run([sys.executable, "-c", COLD], check=True, capture_output=True, text=True)
    # An empty program is tried once more for each of the options that this XLA does not know.
    programs = [name for name in run.stdout.splitlines() if name != "jit(try_options)"]
    assert 0 < len(programs) <= 8, programs


def test_a_new_formula_compiles_its_values_and_its_slopes_and_no_step(compilations):
    times, prior = np.linspace(0, 1, 37), {"rate": dist.Uniform(0.5, 4), "level": dist.Normal(0, 1)}
    data, noise = 30 * np.exp(-2 * times), mj.DiagonalNoise(sigma=np.ones(37))

    def compared(shape):
        model = mj.Model(lambda p: 30 * shape(-p["rate"] * times) + p["level"], prior)
        return mj.compare(model, data, noise, key=jax.random.key(0), compression="none")

    compared(jnp.exp)
    with compilations() as names:
        assert compared(lambda x: 2.0**x).reliable
    wanted = "_expansions", "_log_likelihoods"
    assert sorted(names) == [f"jit({name})" for name in wanted]


def test_a_new_number_prior_or_data_set_compiles_nothing_and_gets_its_own_evidence(compilations):
    times, rates = np.linspace(0, 1, 37), (np.arange(4000)[:, None] + 0.5) / 4000

    def miss(height, power, top, seed):
        def mean(rate, xp):
            return height * xp.exp(-rate * times) * (1 + rate) ** power

        data = np.random.default_rng(seed).normal(mean(1.0, np))
        model = mj.Model(lambda p: mean(p["rate"], jnp), {"rate": dist.Uniform(0, top)})
        noise = mj.DiagonalNoise(sigma=np.ones(37))
        found = mj.compare(model, data, noise, key=jax.random.key(0)).log_evidence["model"]
        fits = stats.norm.logpdf(data, mean(top * rates, np)).sum(1)
        return abs(found - special.logsumexp(fits, b=1 / 4000))

    assert miss(5.0, -0.3, 4.0, 0) < 0.005
    with compilations() as names:
        assert miss(7, -0.7, 3.0, 1) < 0.005
    assert not names


def test_a_plain_vmap_is_compiled_with_the_librarys_options(monkeypatch):
    options, jit = [], jax.jit
    monkeypatch.setattr(jax, "jit", lambda f, **own: options.append(own) or jit(f, **own))
    double = compiled(lambda x: 2 * x)
    assert jax.vmap(jax.vmap(double))(np.ones((1, 2))).tolist() == [[2, 2]]
    assert jax.grad(lambda x: jax.vmap(double)(x).sum())(np.ones(2)).tolist() == [2, 2]
    assert [bool(own["compiler_options"]) for own in options] == [True, False]


def test_long_sums_keep_their_digits_in_float32_after_a_block_of_short_ones():
    total, terms = compiled(jnp.sum), np.full(10**7, 0.1, np.float32)
    with jax.enable_x64(False):
        with short_sums(True):
            assert total(terms[:1024]) == pytest.approx(102.4, rel=1e-4)
        assert total(terms) == pytest.approx(1e6, rel=1e-5)
