import gzip

import numpy as np
import pytest
import sacc
from scipy.linalg import block_diag

import moped_jax as mj

ROOT = np.random.default_rng(0).normal(size=(8, 8))
FULL = ROOT @ ROOT.T
COVARIANCES = {
    "full": (FULL, FULL),
    "blocks": ([FULL[:3, :3], FULL[3:, 3:]], block_diag(FULL[:3, :3], FULL[3:, 3:])),
    "diagonal": (FULL.diagonal(), np.diag(FULL.diagonal())),
}


def data_set(covariance=FULL):
    """Its types alternate, so the order of the points is not that of the file's tables."""
    data = sacc.Sacc()
    for name in "lens", "source":
        data.add_tracer("NZ", name, np.linspace(0, 1, 5), np.ones(5))
    for i in range(4):
        window = sacc.TopHatWindow(100 * i, 100 * i + 100)
        data.add_ell_cl("galaxy_density_cl", "lens", "lens", 100 * i + 50, 0.5 + i, window=window)
        data.add_theta_xi("galaxy_shearDensity_xi_t", "source", "lens", 2.5 * i, -1.0 - i)
    if covariance is not None:
        data.add_covariance(covariance)
    return data


@pytest.fixture(params=["fits", "hdf5"])
def saved(request, tmp_path):
    def saved(data):
        getattr(data, f"save_{request.param}")(str(tmp_path / "saved"))
        return (tmp_path / "saved").read_bytes()

    return saved


@pytest.mark.parametrize("form", COVARIANCES)
def test_the_points_and_their_covariance_keep_one_order(form, saved, write):
    given, dense = COVARIANCES[form]
    path = write(gzip.compress(saved(data_set(given))))
    table, covariance = mj.read_table(path), mj.read_covariance(path)
    assert list(table) == ["data_type", "tracer_0", "tracer_1", "value", "ell", "theta"]
    assert table["value"].tolist() == [0.5, -1, 1.5, -2, 2.5, -3, 3.5, -4]
    assert table["tracer_0"].tolist() == ["lens", "source"] * 4
    np.testing.assert_array_equal(table["ell"][:4], [50, np.nan, 150, np.nan])
    assert np.array_equal(covariance, dense) and covariance.dtype == np.float64


def test_a_mask_of_the_table_makes_the_cut_that_sacc_makes(saved, write):
    data = data_set()
    path = write(saved(data))
    table = mj.read_table(path)
    keep = ~((table["data_type"] == "galaxy_density_cl") & (table["ell"] > 200))
    noise = mj.DenseNoise(mj.read_covariance(path)).select(keep)
    data.remove_selection("galaxy_density_cl", ell__gt=200)
    white = noise.whiten(table["value"][keep].to_numpy())
    assert len(white) == 6
    assert white @ white == pytest.approx(data.mean @ data.covariance.inverse @ data.mean)


def test_a_file_with_no_covariance_or_cut_short_is_refused(saved, write):
    content = saved(data_set(None))
    with pytest.raises(ValueError, match="no covariance"):
        mj.read_covariance(write(content))
    with pytest.raises(ValueError, match="truncated"):
        mj.read_table(write(content[:-3000]))


def test_a_missing_sacc_is_named_with_its_command(saved, write, without):
    path = write(saved(data_set()))
    without("sacc", "astropy")
    with pytest.raises(ImportError, match=r'pip install "\.\[sacc\]"'):
        mj.read_covariance(path)
