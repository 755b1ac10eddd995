import numpy as np
import numpyro.distributions as dist
import pytest

import moped_jax as mj

pytestmark = pytest.mark.slow
X = np.linspace(0, 1, 60)
COVARIANCE = 0.1 * (np.eye(60) + np.exp(-5 * np.abs(X - X[:, None])))
RNG = np.random.default_rng(0)
DATA = {"wide": RNG.multivariate_normal(2 * X, COVARIANCE), "deep": RNG.normal(2 * X[:5], 0.2)}


@pytest.fixture(scope="module")
def result():
    model = mj.Model(
        lambda p: {"wide": p["b"] * X, "deep": p["b"] * X[:5]}, {"b": dist.Normal(0, 100)}
    )
    noise = {"wide": mj.DenseNoise(COVARIANCE), "deep": mj.DiagonalNoise(sigma=np.full(5, 0.2))}
    return mj.compare(model, DATA, noise, key=0)


def points_of(axes):
    ends = np.array(axes.containers[0].lines[2][0].get_segments())
    return ends[:, 0, 0], ends[..., 1].mean(1), np.ptp(ends[..., 1], axis=1) / 2


def test_each_data_set_has_its_points_its_band_and_its_residuals(result):
    deep, _, wide, below = mj.plots.fit(result, {"wide": X, "deep": X[:5]}).axes
    slope, spread = result.best_fit("model").parameters["b"], result.posterior("model").std()["b"]
    assert (deep.get_title(), wide.get_title()) == ("deep", "wide")
    np.testing.assert_allclose(points_of(wide), [X, DATA["wide"], np.sqrt(COVARIANCE.diagonal())])
    np.testing.assert_allclose(points_of(below)[1], DATA["wide"] - slope * X)
    band = wide.collections[-1].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == 1, 1]) / 2 == pytest.approx(float(spread), rel=0.2)


def test_a_bin_of_correlated_points_has_the_error_of_their_mean(result):
    _, means, errors = points_of(mj.plots.fit(result, bins={"wide": 3}).axes[2])
    np.testing.assert_allclose(means, DATA["wide"].reshape(3, 20).mean(1))
    np.testing.assert_allclose(errors, np.sqrt(COVARIANCE[:20, :20].mean()), rtol=0.2)


def test_whitened_residuals_add_up_to_the_chi_squared(result):
    axes = mj.plots.fit(result, whitened=True).axes
    total = sum(np.sum(own.lines[0].get_ydata() ** 2) for own in axes[1::2])
    assert total == pytest.approx(result.best_fit("model").chi_squared)


def test_places_that_do_not_fit_are_refused(result):
    with pytest.raises(ValueError, match="one for each of 5 points"):
        mj.plots.fit(result, X)


def test_a_map_shows_the_preferred_model_and_the_bayes_factor():
    cube = np.zeros((2, 3, 4)) + np.array([[0, 0, 3], [3, 0, 0]])[..., None]
    models = {
        "empty": mj.Model(lambda p: np.zeros(4), {}),
        "full": mj.Model(lambda p: np.full(4, 3), {}),
    }
    with pytest.warns(mj.ReliabilityWarning, match=r"object \(1, 2\)"):
        result = mj.compare(
            models, cube, mj.DiagonalNoise(sigma=np.array([[1, 1, 1], [1, 1, 0]])[..., None]), key=0
        )
    left, right = (
        axes.images[0].get_array() for axes in mj.plots.model_map(result, "full", "empty").axes[:2]
    )
    assert left.tolist() == [[0, 0, 1], [1, 0, None]]
    np.testing.assert_allclose(right.compressed(), [-18, -18, 18, 18, -18])
