import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base.inputs import ReliabilityWarning
from moped_jax.emulation.codes.external import external_mean
from moped_jax.emulation.pipeline import as_pipeline, is_slow

pytestmark = pytest.mark.filterwarnings("error::moped_jax.ReliabilityWarning")

TIME = np.linspace(0, 2, 9)
POINT = {"rate": 1.3, "amplitudes": np.array([2.0, -0.5])}


def wave(p, xp=np):
    return p["amplitudes"][0] * xp.sin(p["rate"] * TIME) + p["amplitudes"][1] ** 2 * TIME


def wave_jacobian(p):
    return {
        "rate": p["amplitudes"][0] * TIME * np.cos(p["rate"] * TIME),
        "amplitudes": np.c_[np.sin(p["rate"] * TIME), 2 * p["amplitudes"][1] * TIME],
    }


def slope(function, value, **options):
    mean = external_mean(lambda p: function(p["x"]), len(TIME), **options)
    return np.asarray(jax.jacfwd(mean)({"x": value})["x"])


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-8), (False, 1e-4)])
@pytest.mark.parametrize("jacobian", [None, wave_jacobian])
def test_transformations_match_the_same_mean_written_in_jax(jacobian, x64, tolerance):
    def everything(mean):
        def at(rate):
            point = {**POINT, "rate": rate}
            gradient = jax.grad(lambda p: jnp.sum(mean(p) ** 2))(point)
            return mean(point), jax.jacfwd(mean)(point), gradient

        return jax.tree.leaves(jax.jit(jax.vmap(jax.vmap(at)))(np.arange(6.0).reshape(2, 3)))

    # Callbacks may run on another thread, which a context manager would not reach.
    jax.config.update("jax_enable_x64", x64)
    try:
        found = jax.device_get(everything(external_mean(wave, 9, jacobian=jacobian)))
        expected = everything(lambda p: wave(p, jnp))
    finally:
        jax.config.update("jax_enable_x64", True)
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("jacobian", [None, wave_jacobian])
def test_second_derivatives_match_the_same_mean_written_in_jax(jacobian):
    found, expected = (
        jax.tree.leaves(jax.jit(jax.hessian(mean))(POINT))
        for mean in (external_mean(wave, 9, jacobian=jacobian), lambda p: wave(p, jnp))
    )
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.parametrize("scale", [2e-9, 1.0, 1e9])
@pytest.mark.parametrize("position", [0.0, 1e-3, 1.0, -300.0])
def test_the_step_suits_a_parameter_of_any_scale(scale, position):
    found = slope(lambda x: 5 + np.sin(x / scale + TIME), position * scale)
    np.testing.assert_allclose(found * scale, np.cos(position + TIME), atol=1e-6)


@pytest.mark.parametrize("value", [1e-9, 1e-17, -1e-200])
def test_a_parameter_that_is_small_by_accident_keeps_its_derivative(value):
    np.testing.assert_allclose(slope(lambda x: x + TIME, value), 1, atol=1e-6)


def test_a_narrow_feature_at_a_large_offset_is_not_stepped_over():
    date = 2_459_000.0
    found = slope(lambda x: np.exp(-((x - date - TIME) ** 2) / 2), date)
    np.testing.assert_allclose(found, TIME * np.exp(-(TIME**2) / 2), atol=1e-6)


def test_the_step_shrinks_to_stay_inside_the_domain():
    found = slope(lambda x: x * TIME if x < 1 else np.full(9, np.nan), 1 - 1e-5)
    np.testing.assert_allclose(found, TIME, atol=1e-6)


def test_zero_and_undefined_derivatives_come_without_a_warning():
    assert not slope(lambda x: TIME, 3.0).any()
    assert not slope(lambda x: x**2 * TIME, 0.0).any()
    assert np.isnan(slope(lambda x: np.full(9, np.nan), 1.0)).all()


def test_a_code_that_prints_six_decimals_gets_a_longer_step():
    found = slope(lambda x: np.round(np.sin(x + TIME), 6), 1.0)
    np.testing.assert_allclose(found, np.cos(1 + TIME), atol=3e-4)


def test_a_step_given_by_name_is_the_one_taken():
    seen = []
    slope(lambda x: seen.append(x) or x * TIME, 1.0, step={"x": 0.5})
    assert (min(seen), max(seen)) == (0.5, 1.5)


@pytest.mark.parametrize(
    ("function", "step"),
    [
        (wave, {"rate": 1.0}),
        (lambda p: wave({**p, "rate": p["rate"] + 1e-3 * np.sin(1e17 * p["rate"])}), None),
    ],
)
def test_an_unconverged_step_warns_once_and_names_the_parameter(function, step):
    jacobian = jax.jacfwd(external_mean(function, 9, step=step))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jax.block_until_ready(jax.vmap(lambda x: jacobian({**POINT, "rate": x}))(1 + TIME))
    (warning,) = caught
    assert warning.category is ReliabilityWarning
    assert "'rate' has not converged" in str(warning.message)


def test_callbacks_are_equal_between_traces_and_differ_between_wrappers():
    def callback(mean):
        (call,) = jax.make_jaxpr(lambda p: mean(p))(POINT).eqns[-1:]
        return call.params["call_jaxpr"].eqns[-1].params["callback"]

    mean = external_mean(wave, 9)
    assert callback(mean) == callback(mean)
    assert callback(mean) != callback(external_mean(wave, 9, step=0.1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 8}, r"`function` must return real numbers of shape \(8,\)"),
        ({"step": 0}, "`step` must be a positive number"),
        ({"step": {"rat": 0.1}}, r"`step` names \['rat'\]"),
        ({"jacobian": lambda p: np.ones((9, 3))}, "`jacobian` must return a dict"),
        ({"jacobian": lambda p: dict.fromkeys(p, TIME)}, r"'amplitudes'.*shape \(9, 2\)"),
    ],
)
def test_bad_input_is_named_with_its_cause(options, message):
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=message):
        jax.block_until_ready(jax.jacfwd(external_mean(wave, **{"size": 9, **options}))(POINT))


def test_a_code_is_found_if_jax_renames_the_fields_of_a_callback_or_else_refused(monkeypatch):
    class Renamed:
        def __init__(self, function, structure):
            self.function, self.structure = function, structure

    monkeypatch.setattr("jax._src.callback._FlatCallback", Renamed)
    traced = Snapshot(external_mean(wave, 9), POINT)
    assert is_slow(traced) and as_pipeline(traced, lambda code: code).parts[0].width == 3
    monkeypatch.setattr("jax._src.callback._FlatCallback", lambda f, _: lambda *x: f(*x))
    with pytest.raises(RuntimeError, match="cannot find a callback"):
        external_mean(wave, 9)
