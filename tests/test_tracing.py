import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import moped_jax as mj
from moped_jax.affine import AffineSplit
from moped_jax.tracing import Snapshot
from tests.problems import TIMES, linear_truth, polynomials

POINT = {"a": jnp.asarray(0.7), "b": jnp.array([0.3, -1.2])}
MATRIX = np.random.default_rng(0).normal(size=(40, 2))


def test_a_mean_sees_changes_to_the_array_that_it_closes_over():
    _, data, noise, _ = polynomials()
    template = TIMES.copy()
    model = mj.Model(lambda p: p["a"] * template, {"a": dist.Normal(0, 1)})
    for _ in range(2):
        result = mj.evidence(model, data, noise, key=jax.random.key(0))
        assert result.log_evidence == pytest.approx(
            linear_truth(data, np.eye(40), template[:, None])
        )
        template **= 3


def test_programs_are_equal_only_where_their_arithmetic_is():
    def program(function):
        return Snapshot(function, POINT).program

    assert program(lambda p: jax.nn.relu(p["a"]) * TIMES) == program(
        lambda p: jax.nn.relu(p["a"]) * (TIMES + 1)
    )
    assert program(lambda p: 2.0 * p["a"]) != program(lambda p: (2.0 + 1e-15) * p["a"])
    assert program(lambda p: p["b"][0]) != program(lambda p: p["b"][1])
    assert program(lambda p: p["b"] ** 2) != program(lambda p: p["b"] ** 3)
    hidden = [jax.jit(lambda p, scale=scale: p["a"] * scale) for scale in (TIMES, TIMES + 1)]
    assert program(hidden[0]) != program(hidden[1])


@pytest.mark.parametrize(
    ("function", "linear", "features"),
    [
        (lambda p: MATRIX @ p["b"] - p["a"] * TIMES / 3 + 2, True, 3),
        (lambda p: p["b"][1] * jnp.sin(TIMES), True, 2),
        (lambda p: jnp.ones(40), True, 0),
        (lambda p: MATRIX @ jnp.exp(p["b"]) + p["a"], False, 3),
        (lambda p: p["a"] * p["a"] * TIMES, False, 1),
        (lambda p: TIMES / p["a"], False, 40),
        (lambda p: jnp.floor(p["a"]) * TIMES, False, 1),
        (lambda p: p["a"].astype(int) * TIMES, False, 1),
        (lambda p: (p["a"] < TIMES) * 2.0, False, 40),
        (lambda p: jnp.asarray(MATRIX)[:, p["a"].astype(int)], False, 40),
        (lambda p: (jnp.exp(1j * p["a"]) * TIMES).real, False, 40),
    ],
)
def test_the_affine_split_reproduces_the_function(function, linear, features):
    split = AffineSplit(Snapshot(function, POINT))
    assert (split.is_linear, split.size) == (linear, features)
    values = split.features(POINT)
    np.testing.assert_allclose(split.tail(values), function(POINT), rtol=1e-13)
    ends = split.tail(0 * values) + split.tail(2 * values)
    np.testing.assert_allclose(ends / 2, function(POINT), atol=1e-13)


def test_a_custom_derivative_is_not_taken_from_an_earlier_model():
    def model(template):
        function = jax.custom_jvp(lambda a: a * template)
        function.defjvp(lambda primals, tangents: (function(*primals), tangents[0] * template))
        return mj.Model(lambda p: function(p["a"]), {"a": dist.Normal(0, 1)}, {"a": 0})

    for scale in (1, 3):
        compression = mj.moped(model(scale * np.ones(5)), mj.DiagonalNoise(sigma=np.ones(5)))
        assert compression.fisher_matrix()[0, 0] == pytest.approx(5 * scale**2)
