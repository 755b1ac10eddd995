import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import moped_jax as mj
from moped_jax.backend.compiling import compiled
from moped_jax.backend.programs.affine import AffineSplit, is_linear
from moped_jax.backend.programs.snapshots import Snapshot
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
    assert program(lambda p: p["a"] ** 2.0) != program(lambda p: p["a"] ** 3.0)
    assert program(lambda p: p["b"][0]) != program(lambda p: p["b"][1])
    assert program(lambda p: p["b"] ** 2) != program(lambda p: p["b"] ** 3)
    hidden = [jax.jit(lambda p, scale=scale: p["a"] * scale) for scale in (2.0, 3.0)]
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
    assert (is_linear(Snapshot(function, POINT)), split.size) == (linear, features)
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


def _custom(helper):
    function = jax.custom_jvp(helper)
    function.defjvp(lambda primals, tangents: (function(*primals), helper(*tangents)))
    return function


def _looped(helper):
    def body(_, state):
        return state[0], helper(state[0])

    return lambda a: jax.lax.fori_loop(0, 2, body, (a, jnp.zeros(3)))[1]


def _repeated(helper):
    def going(state):
        return state[1][0] == 0

    def body(state):
        return state[0], helper(state[0])

    return lambda a: jax.lax.while_loop(going, body, (a, jnp.zeros(3)))[1]


def _scanned(helper):
    def body(a, _):
        return a, helper(a)

    return lambda a: jax.lax.scan(body, a, length=2)[1][1]


def _branched(helper):
    return lambda a: jax.lax.cond(a > 0, helper, helper, a)


@compiled
def _at_two(snapshots):
    return [snapshot(2.0) for snapshot in snapshots]


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("inner", [lambda helper: helper, jax.jit], ids=["plain", "jit"])
@pytest.mark.parametrize(
    "outer", [jax.jit, jax.checkpoint, _custom, _looped, _repeated, _scanned, _branched]
)
def test_no_helper_keeps_an_old_array(outer, inner, x64):
    held = {"table": np.array([1.0, 2, 3])}
    helper = outer(inner(lambda a: a * held["table"]))
    with jax.enable_x64(x64):
        snapshots = [Snapshot(helper, 2.0)]
        held["table"] = np.array([4.0, 5, 6])
        snapshots.append(Snapshot(helper, 2.0))
        held["table"] += 3
        snapshots.append(Snapshot(helper, 2.0))
        values = _at_two(snapshots)
    np.testing.assert_array_equal(values[0], [2, 4, 6])
    if x64 or outer is not _custom or inner is not jax.jit:  # as the manual says
        np.testing.assert_array_equal(values[2], [14, 16, 18])
    if outer is not _custom or inner is not jax.jit:  # whose arrays are a part of the program
        np.testing.assert_array_equal(values[1], [8, 10, 12])
        assert outer is _custom or len({snapshot.program for snapshot in snapshots}) == 1


def test_a_jitted_helper_sees_a_new_number_and_compiles_nothing_for_the_same(compilations):
    held = {"scale": 2.0, "table": jnp.asarray(TIMES)}
    helper = jax.jit(lambda a: a * held["scale"] * held["table"])
    model = mj.Model(lambda p: helper(p["a"]), {"a": dist.Normal(0, 1)}, {"a": 0})
    noise = mj.DiagonalNoise(sigma=np.ones(40))
    mj.moped(model, noise).fisher_matrix()
    held["table"] = jnp.asarray(TIMES + 1)
    with compilations() as names:
        fisher = mj.moped(model, noise).fisher_matrix()
    assert not names and fisher == pytest.approx(4 * np.sum((TIMES + 1) ** 2))
    held["scale"] = 3.0
    assert mj.moped(model, noise).fisher_matrix() == pytest.approx(9 * np.sum((TIMES + 1) ** 2))


@pytest.mark.slow
def test_a_float32_copy_that_jax_keeps_is_never_used():
    dates = 2460000.1 + np.arange(3)
    simulate = jax.jit(lambda a: a * dates)
    with jax.enable_x64(False):
        simulate(1.0)
        dates += 1
        np.testing.assert_array_equal(Snapshot(lambda a: a * dates, 1.0)(1.0), dates.astype("f4"))
    np.testing.assert_array_equal(Snapshot(lambda a: a * dates, 1.0)(1.0), dates)


def test_a_guarded_light_curve_has_a_slope_though_it_is_nan_before_its_onset():
    def flux(onset):
        return jnp.where(onset < TIMES, jax.jit(lambda t: t**1.8)(TIMES - onset), 0).sum()

    snapshot = Snapshot(flux, 0.3)
    slope = -1.8 * np.sum(np.maximum(TIMES - 0.3, 0) ** 0.8)
    assert np.isnan(jax.grad(snapshot)(0.3))
    assert jax.grad(snapshot.guarded())(0.3) == pytest.approx(slope)


def _program(function):
    return Snapshot(function, 1.0).program


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_a_custom_rule_of_any_order_tells_programs_apart(order):
    def sine(factor, level=0):
        function = jax.custom_jvp(lambda x: jnp.sin(x + level * np.pi / 2))
        scale = factor if level + 1 == order else 1.0
        function.defjvp(lambda x, t: (function(*x), scale * sine(factor, level + 1)(*x) * t[0]))
        return function

    assert _program(sine(2.0)) == _program(sine(2.0)) != _program(sine(3.0))


def test_reverse_rules_and_callbacks_tell_programs_apart():
    def reverse(factor):
        function = jax.custom_vjp(lambda x: 2 * x)
        function.defvjp(lambda x: (2 * x, None), lambda _, g: (factor * g,))
        return function

    def calling(factor):
        return jax.jit(lambda x: jax.pure_callback(lambda y: factor * y, x, x))

    for make in (reverse, calling):
        assert _program(make(2.0)) != _program(make(3.0))
    same = calling(2.0)
    assert _program(same) == _program(same)


def test_a_number_is_an_argument_and_keeps_its_last_digit_and_its_sign():
    numbers = 2.0, 2.0 + 1e-15, 0.0, -0.0, np.inf
    snapshots = [Snapshot(lambda x, number=number: x / number, 1.0) for number in numbers]
    assert len({own.program for own in snapshots}) == 1
    called = compiled(Snapshot.__call__)
    with np.errstate(divide="ignore"):
        assert [called(own, np.array(3.0)) for own in snapshots] == list(3 / np.array(numbers))


def test_numbers_that_python_calls_equal_tell_programs_apart():
    def filled(value):
        return _program(lambda x: x[None].at[np.arange(2)].get(mode="fill", fill_value=value))

    def divided(value):
        return _program(jax.jit(lambda x: x / value))

    for program in (filled, divided):
        assert program(0.0) != program(-0.0)
        assert program(float("nan")) == program(float("nan"))
    assert _program(lambda x: x * ~jnp.asarray(1)) != _program(lambda x: x * ~jnp.asarray(True))


@pytest.mark.parametrize(
    "point", [POINT | {"b": jnp.ones(3)}, POINT | {"a": jnp.ones(1)}, {"a": 1.0, "c": POINT["b"]}]
)
def test_a_snapshot_refuses_what_it_was_not_traced_for(point):
    snapshot = Snapshot(lambda p: p["a"] * jnp.exp(p["b"]), POINT)
    for function in (snapshot, AffineSplit(snapshot).features):
        with pytest.raises(ValueError, match="traced for the shapes"):
            function(point)
