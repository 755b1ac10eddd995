"""On a JAX that has changed, a shortcut is skipped, and a guard says that it is gone."""

import contextlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import moped_jax as mj
from moped_jax.backend import deferred
from moped_jax.backend.internals import UnknownJax
from moped_jax.backend.programs import (
    canaries,
    fingerprints,
    interpreting,
    marks,
    operands,
    sines,
    snapshots,
    sums,
)
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.compression.means import projected_mean
from moped_jax.models.layout import Layout

X = np.linspace(0, 1, 5)
LINE = mj.Model(lambda p: p["a"] * X, {"a": dist.Normal()})

WITHOUT = """
import functools, sys
import equinox, jax, jax.extend.core, numpy as np, numpyro, optax
import jax._src.config, jax._src.core, jax._src.util

jax.ensure_compile_time_eval = functools.partial(jax.ensure_compile_time_eval)
del jax.make_user_context, jax.interpreters.mlir.lower_fun, jax.interpreters.ad.primitive_jvps
for name in ("experimental.multihost_utils", "experimental.compilation_cache", *sys.argv[1:]):
    sys.modules["jax." + name] = None
import moped_jax as mj, pytest

print("imported")
del sys.modules["jax.experimental.multihost_utils"]  # which JAX itself needs
x = np.arange(3.0)
model = mj.Model(lambda p: p["a"] * x, {"a": numpyro.distributions.Normal()}, {"a": 0})
"""
MOVED = """
with pytest.warns(mj.ReliabilityWarning, match="may not notice a changed value"):
    assert np.isclose(mj.moped(model, mj.DiagonalNoise(sigma=np.ones(3))).fisher_matrix(), 5)
"""


@pytest.mark.slow
def test_the_package_computes_where_parts_have_moved_or_gone():
    subprocess.run([sys.executable, "-c", WITHOUT + MOVED, "extend.core"], check=True)


@pytest.mark.slow
def test_the_package_imports_and_names_the_cause_where_it_cannot_compute():
    gone = ["extend.core", "core", "_src.core", "_src.config", "_src.util", "interpreters.ad"]
    run = subprocess.run([sys.executable, "-c", WITHOUT, *gone], capture_output=True, text=True)
    assert run.stdout == "imported\n"
    assert "UnknownJax: moped-jax cannot find the part `Tracer` of JAX" in run.stderr


def changed(*_, **__):
    raise KeyError("jaxpr")


@pytest.fixture
def fresh_canaries():
    canaries.unnoticed.cache_clear()
    yield
    canaries.unnoticed.cache_clear()


def test_every_guard_works_on_this_jax_and_compiles_nothing(fresh_canaries, compilations):
    with compilations() as names, jax.disable_jit(), jax.numpy_dtype_promotion("strict"):
        assert canaries.unnoticed() == ()
    assert names == []


@pytest.mark.parametrize(
    ("owner", "name", "value", "fault"),
    [
        (snapshots, "CACHE_KEY", contextlib.nullcontext, "a changed value that a jitted helper"),
        (fingerprints._Reader, "_rule", lambda *_: "TypeError", "a changed custom derivative"),
        (operands, "JAX_FOLDER", "elsewhere", "an array with units or a mask"),
        (interpreting, "scan_counts", lambda _: None, "a period, a kink or float32's rounding"),
        (interpreting, "scan_counts", changed, "a period, a kink or float32's rounding"),
    ],
)
def test_a_guard_that_fails_is_named(owner, name, value, fault, monkeypatch, fresh_canaries):
    monkeypatch.setattr(owner, name, value)
    with pytest.warns(mj.ReliabilityWarning, match=f"may not notice {fault}[^;]*$"):
        LINE.traced("line", Layout.vector(5))


def test_a_mean_that_cannot_be_read_is_neither_linear_nor_folded(monkeypatch):
    assert LINE.traced("line", Layout.vector(5)).is_linear
    monkeypatch.setattr(fingerprints, "inlined", changed)
    with pytest.warns(RuntimeWarning, match="does without recognising a linear mean"):
        traced = LINE.traced("line", Layout.vector(5))
    with pytest.warns(RuntimeWarning, match="does without folding"):
        likelihood = projected_mean(traced, np.ones((1, 5)), np.zeros(5), None, None)
    assert not traced.is_linear and likelihood.predict({"a": 2.0}) == pytest.approx(5)


def test_a_covariance_that_cannot_be_read_is_factored_at_each_point(monkeypatch):
    monkeypatch.setattr(sums, "inlined", changed)
    matrix = np.eye(5) + np.outer(X, X)
    model = mj.gaussian_model(lambda p: 0 * X, lambda p: p["s"] * matrix, {"s": dist.Uniform(1, 3)})
    with pytest.warns(RuntimeWarning, match="does without factoring"):
        found = jax.jit(model.log_likelihood)({"s": 2.0}, X)
    assert found == pytest.approx(stats.multivariate_normal(cov=2 * matrix).logpdf(X))


def test_jaxs_own_sines_serve_where_the_quick_ones_cannot_be_made(monkeypatch):
    monkeypatch.setattr(sines, "_quick_primitives", changed)
    with pytest.warns(RuntimeWarning, match="does without its quick sines"):
        found = sines.with_quick_sines(lambda f, x: f(x))(Snapshot(jnp.sin, X), X)
    np.testing.assert_allclose(found, np.sin(X))


def test_a_derivative_that_cannot_be_defined_is_refused_and_the_value_is_not(monkeypatch):
    def function(x):
        return deferred.with_derivative(lambda _, moves: (moves[0], None), jnp.ones(()), [x])

    monkeypatch.setattr(deferred, "_deferred", None)
    assert function(2.0) == 1
    with pytest.raises(UnknownJax, match="this derivative"):
        jax.grad(function)(2.0)


def test_a_slow_code_is_refused_where_its_emulator_would_leave_no_mark(monkeypatch):
    marks.require_visible_callbacks()
    monkeypatch.setattr(marks, "checkpoint_name", lambda value, name: value)
    with pytest.raises(UnknownJax, match="an emulator"):
        marks.require_visible_callbacks()
