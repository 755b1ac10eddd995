"""Units and masks are never dropped in silence."""

import copy
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from astropy import table
from astropy import units as u
from astropy.nddata import NDDataArray
from astropy.utils.masked import Masked
from scipy import stats

import moped_jax as mj
from moped_jax.base.inputs import as_array
from moped_jax.core.problem import as_problem

pytestmark = pytest.mark.filterwarnings("error::moped_jax.ReliabilityWarning")

DATA = 1 + 0.2 * np.random.default_rng(1).normal(size=4)
SIGMA = np.full(4, 0.2)
MODEL = mj.Model(lambda p: p["a"] * jnp.ones(4), {"a": dist.Normal(0, 2)})
DRAWS = np.random.default_rng(0).normal(size=(9, 4))
NOISES = {
    "sigma": lambda unit: mj.DiagonalNoise(sigma=SIGMA * unit),
    "variance": lambda unit: mj.DiagonalNoise(variance=SIGMA**2 * unit**2),
    "covariance": lambda unit: mj.DenseNoise(np.diag(SIGMA**2) * unit**2),
    "rows": lambda unit: mj.DenseNoise(list(np.diag(SIGMA**2) * unit**2)),
    "precision": lambda unit: mj.PrecisionNoise(np.diag(SIGMA**-2) * unit**-2),
    "factor": lambda unit: mj.LowRankNoise(sigma=SIGMA, factor=np.ones((4, 1)) * unit),
    "low rank": lambda unit: mj.LowRankNoise(sigma=SIGMA * unit, factor=np.ones((4, 1))),
    "power": lambda unit: mj.StationaryNoise(np.ones(3) * unit**2, 4),
    "simulations": lambda unit: mj.EstimatedNoise(DRAWS * unit),
    "blocks": lambda unit: mj.BlockNoise(
        [mj.DiagonalNoise(sigma=SIGMA[:2]), mj.DiagonalNoise(sigma=SIGMA[2:] * unit)]
    ),
}


def problem_of(data, noise, compression=None):
    return as_problem(MODEL, data, noise, compression, (None,))


@pytest.fixture(params=["astropy", "pint"])
def unit(request):
    return u.Unit if request.param == "astropy" else pytest.importorskip("pint").Unit


@pytest.fixture(params=[("m", "mm"), ("percent", "m/km")], ids=["length", "fraction"])
def pair(request, unit):
    return tuple(map(unit, request.param))


@pytest.mark.parametrize("kind", NOISES)
def test_data_must_be_in_the_unit_of_their_noise(kind, pair):
    own, other = pair
    noise, plain = NOISES[kind](own), NOISES[kind](1.0)
    assert jax.tree.structure(noise) == jax.tree.structure(plain)
    jax.tree.map(np.testing.assert_allclose, noise, plain)
    copies = [noise, copy.deepcopy(noise), pickle.loads(pickle.dumps(noise))]
    for each in copies + ([noise.select([1, 0, 3, 2])] if hasattr(noise, "select") else []):
        np.testing.assert_array_equal(problem_of(DATA * own, each).data.values, DATA)
        with pytest.raises(ValueError, match=r"`data` is in .* but the noise's .* `\.to\(unit\)`"):
            problem_of(DATA * other, each)


def test_an_evidence_is_a_density_in_the_shared_unit_and_a_new_unit_compiles_nothing(compilations):
    truth = stats.multivariate_normal.logpdf(DATA, cov=0.04 * np.eye(4) + 4)
    mj.evidence(MODEL, DATA, NOISES["sigma"](1.0), key=(key := jax.random.key(0)))
    with compilations() as names:
        for unit in (u.Jy, u.percent):
            result = mj.evidence(MODEL, DATA * unit, NOISES["sigma"](unit), key=key)
            assert float(result.log_evidence) == pytest.approx(truth)
    assert not names


@pytest.mark.parametrize(
    "wrap",
    [
        lambda x, unit: table.Column(x, unit=unit),
        lambda x, unit: table.MaskedColumn(x, unit=unit),
        lambda x, unit: table.QTable({"x": x * unit})["x"],
        lambda x, unit: table.Table({"x": x * unit}),
        lambda x, unit: Masked(x * unit),
        lambda x, unit: NDDataArray(x, unit=unit),
        lambda x, unit: list(x * unit),
        lambda x, unit: pd.Series(list(x * unit), dtype=object),
        lambda x, unit: pytest.importorskip("xarray").DataArray(x, attrs={"units": str(unit)}),
    ],
)
def test_a_unit_is_found_in_any_container(wrap):
    noise = mj.DiagonalNoise(sigma=wrap(SIGMA, u.mJy))
    np.testing.assert_array_equal(noise.sigma, SIGMA)
    np.testing.assert_array_equal(problem_of(wrap(DATA, u.mJy), noise).data.values, DATA)
    with pytest.raises(ValueError, match="`data` is in 'Jy', but the noise's `sigma` is in 'mJy'"):
        problem_of(wrap(DATA, u.Jy), noise)


@pytest.mark.parametrize(
    ("of_data", "of_noise"),
    [(u.ABmag, u.mag), (u.deg_C, u.K), (u.m / u.s, u.km / u.ks), (u.one, 1.0), (u.Jy, 1.0)],
)
def test_units_on_one_scale_agree_and_a_plain_noise_takes_the_unit_of_the_data(of_data, of_noise):
    np.testing.assert_array_equal(
        problem_of(DATA * of_data, NOISES["sigma"](of_noise)).data.values, DATA
    )


def test_a_column_called_unit_is_not_a_unit():
    series = pd.Series(DATA, index=["unit", "units", "mask", "value"])
    np.testing.assert_array_equal(as_array(series, "data"), DATA)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: problem_of(DATA, NOISES["sigma"](u.percent)),
            "`sigma` is in '%' but `data` has no",
        ),
        (lambda: problem_of(DATA * u.percent, NOISES["sigma"](1.0)), "'%' but the noise has no"),
        (
            lambda: problem_of([DATA * u.Jy, DATA * u.mJy], NOISES["sigma"](u.Jy)),
            "mixes entries in 'Jy' with .* 'mJy'",
        ),
        (lambda: mj.DiagonalNoise(sigma=[1, 5 * u.percent]), "mixes entries in no unit with"),
        (
            lambda: problem_of(DATA * u.Jy, mj.DiagonalNoise(variance=SIGMA * u.Jy)),
            "to the power 2",
        ),
        (lambda: mj.LowRankNoise(sigma=SIGMA * u.Jy, factor=DRAWS.T * u.mJy), "`factor` is in"),
        (
            lambda: problem_of(DATA * u.Jy, None, mj.moped(MODEL, NOISES["sigma"](u.mJy))),
            "`sigma` is in 'mJy'",
        ),
    ],
)
def test_units_that_differ_are_refused_with_their_names(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_unit_with_nothing_to_check_it_against_gets_a_warning():
    noise = NOISES["sigma"](u.mJy)
    with pytest.warns(mj.ReliabilityWarning, match="`sigma` is in 'mJy'. `data` has no unit"):
        problem_of(DATA, noise)
    with pytest.warns(mj.ReliabilityWarning, match=r"`fiducial\['a'\]` is in '%'"):
        assert mj.Model(MODEL.mean, MODEL.prior, {"a": 2 * u.percent}).fiducial["a"] == 2
    with warnings.catch_warnings(action="error"):
        problem_of(noise.sample(jax.random.key(0)), noise)


def test_a_compression_checks_data_against_the_unit_of_its_noise(tmp_path):
    noise = NOISES["sigma"](u.mJy)
    compression = mj.moped(MODEL, noise)
    assert compression.coefficients(DATA * u.mJy)[0] == pytest.approx(DATA.sum() / 0.04)
    for use in (compression, compression.with_data, lambda data: mj.score(MODEL, data, noise)):
        with pytest.raises(ValueError, match="`data` is in 'Jy', but the noise's"):
            use(DATA * u.Jy)
    with pytest.raises(ValueError, match=r"`metadata\['x'\]` has masked entries"):
        compression.save(tmp_path / "small.npz", metadata={"x": HOLED})
    compression.save(tmp_path / "small.npz")
    with pytest.warns(mj.ReliabilityWarning, match="no unit here to check it against"):
        mj.load(tmp_path / "small.npz")(DATA * u.Jy)


HOLED = np.ma.array(DATA, mask=[0, 1, 0, 0])


@pytest.mark.parametrize(
    "data",
    [
        HOLED,
        [DATA, HOLED],
        (HOLED, jnp.ones(4)),
        list(HOLED),
        [list(DATA), list(HOLED)],
        np.array([1.0, np.ma.masked, 2.0, 3.0], object),
        table.MaskedColumn(HOLED, unit="Jy"),
        table.Table({"x": HOLED}),
        [Masked(HOLED)],
        Masked(DATA * u.Jy, HOLED.mask),
        NDDataArray(DATA, mask=HOLED.mask),
        [1.0, pd.NA, 2.0, 3.0],
        pd.Series([1.0, pd.NA, 2.0, 3.0], dtype="Float64"),
        pd.DataFrame([[1, pd.NA, 2, 3]], dtype="Int64"),
    ],
    ids=lambda data: type(data).__name__,
)
def test_a_masked_entry_is_refused_in_any_container(data):
    with pytest.raises(ValueError, match=r"`data` has (masked entries|1 NaN)"):
        problem_of(data, NOISES["sigma"](1.0))
    with pytest.raises(ValueError, match=r"`sigma` has (masked entries|1 NaN)"):
        mj.DiagonalNoise(sigma=data)


@pytest.mark.parametrize(
    "rows", [HOLED > 0, list(HOLED > 0), pd.Series([True, pd.NA, True, False], dtype="boolean")]
)
def test_rows_cannot_be_selected_by_a_cut_that_is_masked(rows):
    with pytest.raises(ValueError, match=r"`rows` has masked entries.*filled\(False\)"):
        NOISES["sigma"](1.0).select(rows)


def test_a_mask_that_hides_nothing_is_no_obstacle():
    rows = [np.ma.array(DATA, mask=False), Masked(DATA)]
    np.testing.assert_array_equal(as_array(rows, "data"), [DATA, DATA])
    assert NOISES["sigma"](1.0).select(np.ma.array([True, False, True, True])).size == 3
