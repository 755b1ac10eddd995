import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import moped_jax as mj
from moped_jax.models.layout import Layout

units = pytest.importorskip("astropy.units")
Masked = pytest.importorskip("astropy.utils.masked").Masked

X = np.arange(1.0, 4)
FLUX, GAPPY = X * units.mJy, np.ma.array(X, mask=[0, 1, 0])


def traced(mean):
    return (
        mj.Model(lambda p: mean(p["a"]), {"a": dist.Normal()})
        .traced("m", Layout.vector(3))
        .function
    )


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (lambda a: a * FLUX, "quantity in mJy"),
        (lambda a: FLUX, "quantity in mJy"),
        (lambda a: a * jnp.sin(X * units.deg), "quantity in deg"),
        (lambda a: a * jnp.stack([X, FLUX])[1], "quantity in mJy"),
        (lambda a: a * X * (2 * units.km / units.m), "quantity in km / m"),
        (jax.jit(lambda a: a + FLUX), "quantity in mJy"),
        (lambda a: FLUX * a, "to_value"),
        (lambda a: a * GAPPY, "masked entries"),
        (lambda a: GAPPY, "masked entries"),
        (lambda a: a * jnp.asarray(GAPPY, float), "masked entries"),
        (lambda a: a * jnp.array([GAPPY, GAPPY])[0], "masked entries"),
        (lambda a: a * Masked(X, mask=[0, 1, 0]), "masked entries"),
    ],
)
def test_units_and_masks_are_refused_every_time(mean, message):
    for _ in range(2):
        with pytest.raises((TypeError, ValueError), match=f"`mean` of 'm' .*{message}"):
            traced(mean)


def test_a_mean_may_convert_and_fill_for_itself():
    def mean(a):
        return a * FLUX.to_value(units.Jy) + GAPPY.filled(0) + jnp.sin(X * units.rad)

    np.testing.assert_allclose(traced(mean)({"a": 1000.0}), X + np.array([1, 0, 3]) + np.sin(X))


@pytest.mark.parametrize(("result", "message"), [(FLUX, "in mJy"), (GAPPY, "masked")])
def test_an_external_mean_may_return_neither(result, message):
    with pytest.raises(Exception, match=message):
        np.asarray(mj.external_mean(lambda p: result, 3)({"a": 1.0}))


@pytest.mark.filterwarnings("ignore:overflow")
def test_numbers_beyond_32_bits_are_refused_where_they_would_change_the_mean():
    milliseconds = 1_700_000_000_000 + np.arange(3)
    with jax.enable_x64(False):
        for mean in (lambda a: a * milliseconds, lambda a: a * X / 1e50, lambda a: 1e-50 * a * X):
            with pytest.raises(ValueError, match=r"32 bits.*jax_enable_x64"):
                traced(mean)
        floored = traced(lambda a: jnp.where(a > 0, jnp.log(a * X + 1e-300), -1e300))
        np.testing.assert_allclose(floored({"a": 1.0}), np.log(X), rtol=1e-6)
    later = milliseconds + 1
    np.testing.assert_array_equal(traced(lambda a: a * later)({"a": 1.0}), later)
