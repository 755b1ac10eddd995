import jax
import jax.numpy as jnp
import numpy as np
import pytest

from moped_jax.backend.compiling import Prepared
from moped_jax.backend.programs.sines import has_waves, with_quick_sines
from moped_jax.backend.programs.snapshots import Snapshot

TIMES = np.linspace(0, 1, 5)


def quickly(function, x):
    return Prepared(with_quick_sines(lambda own, x: own(x)), Snapshot(function, x))(jnp.asarray(x))


def test_quick_sines_are_as_accurate_as_their_angles():
    rng = np.random.default_rng(0)
    x = np.r_[
        rng.normal(size=4000) * 10 ** rng.uniform(-20, 14, 4000), np.arange(-8, 9) * np.pi / 2
    ]
    sine, cosine = quickly(lambda x: (jnp.sin(x), jnp.cos(x)), x)
    allowed = np.where(np.abs(x) < 1e6, 1e-15, 2e-16 * np.abs(x))
    assert np.all(np.abs(sine - np.sin(x)) <= np.minimum(allowed, 1e-15 * np.abs(x)))
    assert np.all(np.abs(cosine - np.cos(x)) <= allowed)
    assert np.any(sine != np.sin(x))


def test_quick_sines_are_as_accurate_as_their_angles_in_float32():
    rng = np.random.default_rng(0)
    x = (rng.normal(size=4000) * 10 ** rng.uniform(-10, 7, 4000)).astype(np.float32)
    with jax.enable_x64(False):
        sine, cosine = map(np.asarray, quickly(lambda x: (jnp.sin(x), jnp.cos(x)), x))
        assert sine.dtype == np.float32 and np.any(sine != np.asarray(jnp.sin(x)))
    x = x.astype(float)
    allowed = np.where(np.abs(x) < 1e4, 4e-7, 1.2e-7 * np.abs(x))
    assert np.all(np.abs(sine - np.sin(x)) <= np.minimum(allowed, 4e-7 * np.abs(x)))
    assert np.all(np.abs(cosine - np.cos(x)) <= allowed)


def test_quick_sines_stay_bounded_and_keep_nan():
    sine = quickly(jnp.sin, np.array([1e300, -1e40, np.inf, np.nan]))
    assert np.all(np.abs(sine[:2]) <= 1) and np.isnan(sine[2:]).all()


def test_no_sine_is_left_inside_a_loop_or_a_derivative():
    def solved(x):
        return jax.lax.fori_loop(0, 30, lambda _, y: x + 0.3 * jnp.sin(y), x).sum()

    slope = with_quick_sines(lambda own, x: jax.grad(own)(x))
    own = Snapshot(solved, TIMES)
    text = jax.jit(lambda x: slope(own, x)).lower(TIMES).as_text()
    assert "stablehlo.sine" not in text and "stablehlo.cosine" not in text
    np.testing.assert_allclose(Prepared(slope, own)(TIMES), jax.grad(solved)(TIMES), 1e-13)


@pytest.mark.parametrize(
    "function, expected",
    [
        (lambda x: jnp.cos(x * TIMES), True),
        (lambda x: jnp.exp(1j * x * TIMES).real, True),
        (lambda x: (TIMES % x < 0.1) * 1.0, True),
        (lambda x: x * jnp.sin(TIMES), False),
        (lambda x: jnp.exp(x * TIMES), False),
    ],
)
def test_waves_are_periodic_functions_of_the_arguments(function, expected):
    assert has_waves(Snapshot(function, 1.0)) == expected
