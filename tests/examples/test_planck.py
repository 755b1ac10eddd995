import jax
import numpy as np
import pytest
from scipy import integrate, interpolate, stats

import moped_jax as mj
from moped_jax.examples import planck

BEST = {"omega_b": 0.02236, "omega_c": 0.1202, "h": 0.6727, "n_s": 0.9649, "tau": 0.0544}


def test_the_official_files_give_613_band_powers_whose_bins_keep_a_flat_spectrum(shared_data):
    data = planck.load(shared_data / "planck_plik_lite")
    assert np.unique(data.spectrum, return_counts=True)[1].tolist() == [199, 199, 215]
    assert np.linalg.cholesky(data.covariance).shape == (613, 613)
    sigma = np.loadtxt(shared_data / "planck_plik_lite" / "cl_cmb_plik_v22.dat")[:, 2]
    np.testing.assert_allclose(np.diagonal(data.covariance) ** 0.5, sigma, rtol=1e-6)
    np.testing.assert_allclose(data.binning.sum(1), 1)
    np.testing.assert_allclose(data.binning @ np.arange(2509), data.multipole, atol=0.6)


def test_nothing_is_fetched_unasked(tmp_path):
    with pytest.raises(FileNotFoundError, match="plik-lite release, or pass download=True"):
        planck.load(tmp_path)


@pytest.mark.slow
@pytest.mark.calibration
def test_a_small_case_with_camb_matches_quadrature(shared_data):
    pytest.importorskip("camb")
    data = planck.load(shared_data / "planck_plik_lite", lmax=400)
    whole = planck.models(data)["lcdm"]
    fixed = BEST | {"A_planck": 1.0, "A_lens": 1.0}
    model = mj.Model(whole.mean, fixed | {"ln_A_s": whole.prior["ln_A_s"]})
    few = mj.Model(planck.models(data, max_calls=18)["lcdm"].mean, model.entries)
    result = mj.compare(few, data.band_power, mj.DenseNoise(data.covariance), key=jax.random.key(0))

    nodes, grid = np.linspace(2.8, 3.3, 4), np.linspace(2.8, 3.3, 2001)
    spectra = [whole.mean(fixed | {"ln_A_s": x}) / np.exp(x) for x in nodes]
    means = interpolate.CubicSpline(nodes, spectra)(grid) * np.exp(grid)[:, None]
    sigma = np.diagonal(data.covariance) ** 0.5
    noise = stats.multivariate_normal(
        data.band_power / sigma, data.covariance / np.outer(sigma, sigma)
    )
    values = noise.logpdf(means / sigma) - np.log(sigma).sum()
    truth = values.max() + np.log(integrate.simpson(np.exp(values - values.max()), x=grid) / 0.5)
    assert result.reliable and result.calls <= 18 and result.fit.p_value > 0.01
    assert result.log_evidence["model"] == pytest.approx(truth, abs=0.02)
