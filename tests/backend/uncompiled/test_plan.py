import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from moped_jax.backend.programs.interpreting import all_equations
from moped_jax.backend.programs.sines import with_quick_sines
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.backend.uncompiled.plan import Plan
from moped_jax.backend.uncompiled.steps import STEPS

RNG = np.random.default_rng(0)
ODD = np.array(
    [np.nan, np.inf, -np.inf, 0, -0.0, 1, -1, 0.3, -0.7, 2.5, -3.5, 30, 1e-9, -1e20, 3e9]
)
WHOLE = np.array([0, 1, -1, 2, 7, -7, 31, 32, 100, 2**31 - 1, -(2**31)], np.int32)
CUBE, SQUARES = RNG.normal(size=(4, 5, 6)), RNG.normal(size=(2, 4, 4)) + 3 * np.eye(4)
PLACES = np.array([[0, 3], [2, 2], [-1, 9], [-9, 1]])
HOLED = np.where(RNG.random(CUBE.shape) < 0.1, np.nan, CUBE)

OF_ONE = "abs sign floor ceil exp exp2 expm1 log log1p sqrt cbrt square sin cos tan asin acos atan"
OF_ONE += " sinh cosh tanh asinh acosh atanh neg rsqrt logistic erf erfc erf_inv lgamma is_finite"
OF_BOTH_KINDS = "add sub mul div rem max min eq ne lt le gt ge"
OF_BITS = "bitwise_and bitwise_or bitwise_xor shift_left shift_right_logical"


def pairs(x):
    return tuple(np.array(list(itertools.product(x, x))).T)


def indexed(x, places, mode):
    own = x.at[places[:, 0], 1:4, places[:, 1]], x.at[:, places], x.at[places[0, 1]]
    rows = jax.vmap(lambda row, i: row.at[i].get(mode=mode), (1, 0))(x[:, :4], places)
    windows = jax.vmap(lambda i: lax.dynamic_slice(x, (i[0], i[1], i[0]), (2, 3, 1)))(places)
    return [one.get(mode=mode) for one in own], rows, windows


def updated(x, places, mode):
    rows = jax.vmap(lambda row, i: row.at[i].add(row[0], mode=mode))(x, places)
    once = x.at[places[:2, 0], 1:4, places[1:3, 1]].set(x[:2, :3, 0], mode=mode)
    return rows, once, x.at[:, places].add(x[:, :4, None], mode=mode), x.at[1, ::2].set(7)


def solved(a, b):
    names = "left_side", "lower", "transpose_a", "unit_diagonal"
    forms = [
        dict(zip(names, own, strict=True)) for own in itertools.product([True, False], repeat=4)
    ]
    sides = (a, b), (a.mT, b), (a[0], b[0]), (a[0].T, b[0, :, :1]), (a[0], b[0, :, :1])
    return [
        lax.linalg.triangular_solve(x, y if form["left_side"] else y.mT, **form)
        for form, (x, y) in itertools.product(forms, sides)
    ]


def looped(x):
    def step(total, row):
        total = lax.switch((row[0, 0] * 3).astype(int), [jnp.sin, jnp.cos, jnp.tanh], total + row)
        return total * x[0], total.sum(0)

    return [lax.scan(step, x[1], x, reverse=way) for way in (True, False)]


def wrapped(x):
    custom = jax.custom_vjp(jnp.exp)
    custom.defvjp(lambda x: (jnp.exp(x), x), lambda x, slope: (slope * x,))
    inner = jax.checkpoint(lambda x: jax.nn.relu(custom(x) - 1) * x)
    return inner(lax.stop_gradient(x)), jax.grad(lambda x: inner(x).sum())(x)


def waves(x):
    own = Snapshot(lambda x: jnp.concatenate([jnp.stack([jnp.sin(x)] * 2), jnp.cos(x)[None]]), x)
    return with_quick_sines(lambda own, x: own(x))(own, x)


KINDS = bool, np.int8, np.uint32, np.int32, np.int64, np.float32, np.float64
REDUCTIONS = jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.cumsum, jnp.cumprod
CASES = {
    "of one number": (lambda x: [getattr(lax, k)(x) for k in OF_ONE.split()], ODD),
    "of two numbers": (
        lambda *x: [getattr(lax, k)(*x) for k in f"{OF_BOTH_KINDS} pow atan2".split()],
        *pairs(ODD),
    ),
    "of two integers": (
        lambda *x: [getattr(lax, k)(*x) for k in f"{OF_BOTH_KINDS} {OF_BITS}".split()],
        *pairs(WHOLE),
    ),
    "of unsigned ones": (lambda x, y: (x // y, x % y, ~x, x >> y), *pairs(WHOLE.view(np.uint32))),
    "of truths": (lambda x, y: (x & y, x | y, x ^ y, ~x, x.all(), y.any()), *pairs([True, False])),
    "powers": (lambda x: [x**n for n in (-3, -1, 0, 2, 5, np.arange(-7, 8))], ODD),
    "neighbours": (lambda x: (lax.nextafter(x, 2 * x) - x) / x, CUBE),
    "clamps": (lambda x, y: (lax.clamp(-1.0, x, y), lax.clamp(y, x, 2.0)), *pairs(ODD)),
    "types": (lambda *both: [x.astype(kind) for x in both for kind in KINDS], ODD, WHOLE),
    "bits": (lambda x: lax.bitcast_convert_type(x.T, np.int64), CUBE),
    "choices": (
        lambda i, x: (lax.select_n(abs(i) % 3, *x), jnp.where(i > 0, *x[:2])),
        PLACES,
        CUBE[:3, :4, :2],
    ),
    "polynomials": (lambda x: (jax.scipy.special.ndtri(abs(x) % 1), jnp.polyval(x[0, 0], x)), CUBE),
    "reductions": (lambda x: [f(x, axis) for f in REDUCTIONS for axis in (1, None)], HOLED),
    "sums": (lambda x: (x.sum((0, 2)), lax.cumsum(x, 1, reverse=True), x[:0].sum(0)), CUBE),
    "shapes": (
        lambda x: (
            x.transpose(2, 0, 1).reshape(3, -1)[::-1, 1:30:4],
            lax.broadcast_in_dim(x[:, :1], (2, 4, 3, 5, 6), (1, 3, 4)),
            jnp.stack(jnp.unstack(x, axis=1), 2),
            jnp.concatenate(jnp.split(x, [1, 4], 2)[::-1], 2),
            jnp.diagonal(x, 1, 1, 2) + jnp.eye(4, 5) + x[:1, :1, 0].squeeze(),
            lax.pad(x, 9.0, [(1, 2, 0), (-1, 2, 2), (3, -4, 1)]),
        ),
        CUBE,
    ),
    "slices that overhang": (
        lambda x, places: [
            (lax.dynamic_slice(x, own, (2, 3)), lax.dynamic_update_slice(x, -x[:2, :3], own))
            for own in places
        ],
        CUBE[0],
        PLACES,
    ),
    **{
        f"{f.__name__}, {mode}": (functools.partial(f, mode=mode), CUBE, PLACES)
        for f in (indexed, updated)
        for mode in ("fill", "clip", "promise_in_bounds")
    },
    "products": (
        lambda x: [
            jnp.einsum(form, x, x + 1)
            for form in (
                "abc,abc",
                "abc,dbe->bedca",
                "abc,dbc->da",
                "abc,def->fedcba",
                "abc,abd->bdac",
            )
        ],
        CUBE,
    ),
    "triangles": (solved, SQUARES, CUBE[:2, :4]),
    "loops and branches": (looped, CUBE),
    "calls within calls": (wrapped, CUBE),
    "by platform": (lambda x: lax.platform_dependent(x, cuda=jnp.sin, default=jnp.cos), CUBE),
    "quick sines": (waves, CUBE),
}

LACKING = set() if hasattr(lax, "polynomial") else {"polynomial"}
"""The steps that this release of JAX never takes."""
if "le_to" in str(jax.make_jaxpr(jnp.searchsorted)(ODD, ODD)):
    CASES["searches"] = (
        lambda *x: [jnp.searchsorted(*x, s) for s in ("left", "right")],
        np.sort(ODD),
        ODD,
    )
else:
    LACKING |= {"le_to", "lt_to"}


@functools.cache
def traced(case):
    return jax.jit(CASES[case][0]).trace(*CASES[case][1:])


@pytest.mark.parametrize("case", CASES)
def test_numpy_gives_what_the_compiled_program_does(case):
    inputs = CASES[case][1:]
    before = [x.copy() for x in inputs]
    with np.errstate(all="ignore"):
        found = Plan(traced(case).jaxpr)(*inputs)
    due = jax.tree.leaves(traced(case).lower().compile()(*inputs))
    for place, (own, other) in enumerate(zip(found, map(np.asarray, due), strict=True)):
        np.testing.assert_allclose(own, other, 1e-13, 1e-14, err_msg=f"result {place}", strict=True)
    np.testing.assert_equal(list(inputs), before)


def test_those_cases_hold_every_step():
    met = {own.primitive.name for case in CASES for own in all_equations(traced(case).jaxpr.jaxpr)}
    assert set(STEPS) - met == LACKING


@pytest.mark.parametrize(
    "function",
    [
        jnp.sort,
        lambda x: lax.while_loop(lambda y: y[0] < 9, jnp.exp, x),
        lambda x: abs(jnp.exp(1j * x)),
        lambda x: x.astype(jnp.bfloat16).astype(float),
        lambda x: x + jax.random.normal(jax.random.key(0)),
        lambda x: jax.pure_callback(np.sin, x, x),
        lambda x: (jax.debug.print("{}", x), x)[1],
        lambda x: jnp.log(jnp.exp(x)[None]),
        lambda x: jnp.exp(x) * jnp.exp(-x),
        lambda x: x / jnp.exp(x),
        lambda x: jnp.exp(x) ** 0.1,
        lambda x: lax.bitcast_convert_type(x, np.int32),
        lambda x: x.at[1].apply(jnp.sin),
        lambda x: x[:0].max(initial=0),
        lambda x: lax.reshape(x.reshape(2, 2), (4,), (1, 0)),
        lambda x: lax.dot(*[x.astype(np.int8)] * 2, preferred_element_type=np.int32),
    ],
)
def test_what_it_has_no_step_for_is_refused_before_it_runs(function):
    with pytest.raises((LookupError, TypeError)):
        Plan(jax.make_jaxpr(function)(np.ones(4)))


def test_a_step_whose_result_is_not_used_need_not_be_known():
    plan = Plan(
        jax.make_jaxpr(lambda x, key: (jax.random.normal(key), 2 * x)[1])(1.0, jax.random.key(0))
    )
    assert plan(3.0, None) == [6.0]
