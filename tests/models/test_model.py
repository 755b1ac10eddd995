import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import moped_jax as mj
from tests.problems import TIMES, polynomials, unit_noise

KEY = jax.random.key(0)
PRIOR = {"a": dist.Uniform(0, 2), "b": dist.Uniform(0, 2)}
FIDUCIAL = {"a": 1, "b": 0}


def line(p):
    return p["a"] * TIMES + p["b"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((line, PRIOR, {"a": 3, "b": 1}), r"`fiducial\['a'\]` = 3.0 lies outside its prior"),
        ((line, PRIOR, {"a": 1, "c": 1}), r"`fiducial` names .*'c'.* but `prior` names"),
        ((line, PRIOR, {"a": [1, 1], "b": 1}), r"has shape \(2,\), but its prior"),
        ((line, PRIOR, {"a": np.nan, "b": 1}), "NaN"),
        ((line, {"a": (0, 1)}), "must be a NumPyro distribution"),
        ((line, {"a": dist.Poisson(3)}), "continuous"),
        ((TIMES, PRIOR), "`mean` must be a function"),
    ],
)
def test_a_bad_model_is_refused_with_its_cause(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mj.Model(*arguments)


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (lambda p: np.sin(p["a"] * TIMES), "'m' hands a parameter to NumPy.*jax.numpy"),
        (lambda p: float(p["a"]) * TIMES, "jax.numpy"),
        (lambda p: TIMES if p["a"] > 1 else -TIMES, "Python `if`"),
        (lambda p: p["c"] * TIMES, "looks up 'c', but its `prior` names only"),
        (lambda p: p["a"] * TIMES[:5], r"returns shape \(5,\), but must return shape \(40,\)"),
        (lambda p: p["a"] + jnp.sqrt(p["b"]) * TIMES, "Jacobian of 'm' .* parameter 'b'"),
        (lambda p: jnp.log(-p["a"]) * TIMES, "`mean` of 'm' is NaN"),
    ],
)
def test_a_bad_mean_is_refused_with_its_cause(mean, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mj.compare({"m": mj.Model(mean, PRIOR, FIDUCIAL)}, TIMES, unit_noise(), key=KEY)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": np.where(TIMES > 0.5, np.nan, 0)}, r"`data` has 20 NaN .* index \[20\]"),
        ({"data": np.zeros(39)}, r"`data` has shape \(39,\).* n = 40"),
        ({"data": np.zeros((40, 3))}, "Transpose it"),
        ({"data": ["a"] * 40}, "`data` must be a rectangular array of real numbers"),
        ({"data": None}, "`data` must be"),
        ({"noise": None}, "needs `noise`"),
        ({"noise": np.eye(40)}, r"DenseNoise\(covariance\)"),
        ({"key": 0.5}, r"jax.random.key\(0\)"),
        ({"method": mj.Nested}, "with its brackets"),
        ({"compression": "mopd"}, "`compression` must be one of"),
        ({"tolerance": -1}, "`tolerance` must be a positive"),
        ({"models": []}, "`models` must be a dict"),
    ],
)
def test_a_bad_argument_is_refused_with_its_cause(change, message):
    models, data, noise, _ = polynomials()
    with pytest.raises((TypeError, ValueError), match=message):
        mj.compare(**{"models": models, "data": data, "noise": noise, "key": KEY, **change})


@pytest.mark.slow
def test_lists_integers_and_pandas_columns_are_data():
    models, _, _, _ = polynomials()
    counts = np.arange(40) % 3
    noise = mj.DiagonalNoise(sigma=[1] * 40)
    forms = [counts.astype(float), counts, counts.tolist(), pd.Series(counts, index=range(5, 45))]
    found = {mj.compare(models, form, noise, key=KEY).log_evidence["line"] for form in forms}
    assert len(found) == 1


def test_compare_under_jit_points_to_evidence():
    models, data, noise, _ = polynomials()
    with pytest.raises(TypeError, match="Use `evidence`"):
        jax.jit(lambda x: mj.compare(models, x, noise, key=KEY))(data)
