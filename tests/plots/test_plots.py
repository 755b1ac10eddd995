import dataclasses
import io
import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from matplotlib.text import Text
from scipy import stats

import moped_jax as mj

AWKWARD = ["cost in $", r"$\nonsense$", "_hidden", "a<b & c_d", r"$\Lambda$CDM"]
X = np.linspace(0, 1, 6)
NOISE = mj.DiagonalNoise(sigma=X + 0.5)
WIDE = dist.Normal(0.0, 3.0)
MODELS = {
    "level": mj.Model(lambda p: p["c"] * X**3, {"c": WIDE}),
    "line": mj.Model(lambda p: p["a"] + p["b"] * X, {"a": WIDE, "b": WIDE}),
}


def normal_posterior(names, scale=1.0, correlation=0.0):
    """A normal posterior that only the weights reveal: its samples are half as wide again."""
    normals = np.random.default_rng(0).normal(0, 1.5, (20_000, len(names)))
    log_weights = -0.5 * np.sum(normals**2, 1) * (1 - 1 / 1.5**2)
    matrix = correlation + (1 - correlation) * np.eye(len(names))
    points = scale * normals @ np.linalg.cholesky(matrix).T
    samples = dict(zip(names, points.T, strict=True))
    return mj.Posterior(samples, log_weights - np.logaddexp.reduce(log_weights), points, (*names,))


def made_up_study(names, checked=True):
    rng = np.random.default_rng(0)
    full = {name: rng.normal(-30 - index, 3, 500) for index, name in enumerate(names)}
    zeros = dict.fromkeys(names, np.zeros(500, int))
    return mj.Study(None, {}, full, zeros, {k: v + 20 for k, v in full.items()}, zeros, checked)


def made_up_check(names, shift):
    figures = (dict.fromkeys(names, value) for value in (shift, 0.01, 0.5, 4.0))
    return mj.CompressionCheck(3, *figures)


def drawn_text(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return "\n".join(text.get_text().replace(r"\$", "$") for text in figure.findobj(Text))


@pytest.mark.slow
def test_importing_the_package_imports_no_plotting_or_export_library():
    code = "import sys, moped_jax; moped_jax.plots.weights; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"matplotlib", "corner", "getdist", "arviz", "anesthetic"} & set(loaded)


def test_a_figure_shows_in_a_notebook_and_opens_no_window():
    figure = mj.plots.posteriors(normal_posterior(["a"]))
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert figure.canvas.manager is None


@pytest.mark.parametrize("correlation", [0.0, 0.99])
def test_contours_hold_68_and_95_percent_of_a_weighted_posterior(correlation):
    figure = mj.plots.posteriors(normal_posterior(["a", "b"], correlation=correlation))
    precision = np.linalg.inv([[1, correlation], [correlation, 1]])
    for path, share in zip(figure.axes[2].collections[-1].get_paths(), (0.95, 0.68), strict=True):
        radii = np.sqrt(np.sum(path.vertices @ precision * path.vertices, 1))
        assert np.median(radii) == pytest.approx(np.sqrt(-2 * np.log(1 - share)), rel=0.08)


def test_overlaid_posteriors_show_their_shared_parameters_and_none_is_cut_off():
    narrow, wide = normal_posterior(["a", "b"], 0.2), normal_posterior(["c", "b", "a"])
    figure = mj.plots.posteriors({"narrow": narrow, "wide": wide}, labels={"b": "slope"})
    assert [axes.get_xlabel() for axes in figure.axes] == ["", "", "a", "slope"]
    first = figure.axes[0]
    assert first.get_xlim()[1] > 3
    assert first.get_ylim()[1] > max(patch.get_xy()[:, 1].max() for patch in first.patches)


def test_weights_are_the_inverse_covariance_times_the_derivative_that_their_title_names():
    figure = mj.plots.weights(mj.moped(MODELS, NOISE), X)
    shown = {axes.get_title("right"): axes.lines[-1].get_ydata() for axes in figure.axes}
    for title, slope in {"level: c": X**3, "line: a": 1, "line: b": X}.items():
        np.testing.assert_allclose(shown[title], slope / (X + 0.5) ** 2, atol=1e-10)


def test_sampling_distributions_are_densities_of_the_bayes_factor_asked_for():
    study = made_up_study(["a", "b", "c"])
    figure = mj.plots.sampling_distributions(study, "c")
    assert "c over a" in figure.axes[2].get_xlabel()
    density, edges, _ = figure.axes[2].patches[0].get_data()
    mean = np.sum(density * np.diff(edges**2) / 2)
    assert mean == pytest.approx(study.log_bayes_factor("c", "a").mean(), abs=0.1)


@pytest.mark.slow
def test_an_unchecked_compression_is_not_labelled_as_the_full_data():
    data = np.random.default_rng(0).normal(size=(30, 6))
    batch = mj.compare(MODELS, data, NOISE, key=jax.random.key(0), compression="moped")
    assert "full data" not in drawn_text(mj.plots.sampling_distributions(batch))


@pytest.mark.parametrize(
    ("shift", "verdict"), [(0.02, "passed"), (5.0, "failed"), (np.linspace(0, 1, 9), "failed")]
)
def test_the_check_states_its_verdict(shift, verdict):
    assert verdict in drawn_text(mj.plots.compression_check(made_up_check(["a"], shift)))


def test_awkward_names_are_drawn_in_every_figure():
    compression = dataclasses.replace(mj.moped(MODELS, NOISE), labels=tuple(AWKWARD[:3]))
    for figure, names in [
        (mj.plots.posteriors(dict.fromkeys(AWKWARD, normal_posterior(AWKWARD[:2]))), AWKWARD),
        (mj.plots.sampling_distributions(made_up_study(AWKWARD)), AWKWARD),
        (mj.plots.compression_check(made_up_check(AWKWARD, 0.0)), AWKWARD),
        (mj.plots.weights(compression, xlabel=AWKWARD[3]), AWKWARD[:4]),
    ]:
        text = drawn_text(figure)
        assert all(name in text for name in names)


def test_what_cannot_be_plotted_is_refused_with_the_reason():
    with pytest.raises(ValueError, match=r"share \['a'\]"):
        mj.plots.posteriors(normal_posterior(["a"]), parameters=["z"])
    with pytest.raises(ValueError, match="two models"):
        mj.plots.sampling_distributions(made_up_study(["a"]))
    with pytest.raises(ValueError, match="`x` has shape"):
        mj.plots.weights(mj.moped(MODELS, NOISE), X[:3])
    with pytest.raises(TypeError, match="compression='auto'"):
        mj.plots.compression_check(None)


@pytest.mark.slow
def test_the_bayes_factor_against_a_width_is_the_closed_form():
    def priors(width):
        return {"line": {"b": dist.Normal(0.0, width)}}

    def log_evidence(*columns):
        covariance = np.diag((X + 0.5) ** 2) + sum(np.outer(x, x) for x in columns)
        return stats.multivariate_normal(cov=covariance).logpdf(X)

    result = mj.compare(MODELS, X, NOISE, key=jax.random.key(0))
    (axes,) = mj.plots.prior_sensitivity(result, "line", "level", priors, [30, 0.1, 1]).axes
    widths, values = axes.lines[0].get_data()
    truth = [log_evidence(3 * X**0, width * X) - log_evidence(3 * X**3) for width in (0.1, 1, 30)]
    assert list(widths) == [0.1, 1, 30] and list(values) == pytest.approx(truth)
    with pytest.raises(ValueError, match="two or more positive"):
        mj.plots.prior_sensitivity(result, "line", "level", priors, [0, 1])
