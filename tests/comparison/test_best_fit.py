import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import moped_jax as mj
from tests.catalogues import DECAY, LINE, catalogue_of, curves

X = np.linspace(0, 1, 40)
NOISE = mj.DenseNoise(0.05 * (np.eye(40) + np.exp(-8 * np.abs(X - X[:, None]))))
WHITENING = np.linalg.inv(np.asarray(NOISE.upper).T)
DATA = 1 - 0.4 * X + np.random.default_rng(0).normal(size=40) @ np.asarray(NOISE.upper)
DESIGN = np.c_[X**0, X]
pytestmark = pytest.mark.filterwarnings("ignore:No model fits")


def line(p):
    return p["a"] + p["b"] * X


WIDE = dist.Uniform(-3, 3)
MODELS = {
    "free": mj.Model(line, {"a": dist.Normal(0, 0.3), "b": dist.Normal(0, 0.3)}),
    "rising": mj.Model(
        line, {"a": WIDE, "b": dist.Uniform(0, 2)}, derived={"end": lambda p: p["a"] + p["b"]}
    ),
    "flat": mj.Model(line, {"a": WIDE, "b": 0.0}),
    "fixed": mj.Model(line, {"a": 1.0, "b": 0.0}),
}
BOUNDS = {"free": (-np.inf, np.inf), "rising": ([-3, 0], [3, 2]), "flat": ([-3, 0], [3, 1e-12])}


def least_squares(name, data=DATA):
    found = optimize.lsq_linear(WHITENING @ DESIGN, WHITENING @ data, BOUNDS[name], "bvls")
    return found.x, 2 * found.cost


@pytest.fixture(scope="module")
def result():
    return mj.compare(MODELS, DATA, NOISE, key=0)


@pytest.mark.parametrize("name", BOUNDS)
def test_the_best_fit_is_the_maximum_of_the_likelihood_even_on_a_bound(result, name):
    fit, (point, chi_squared) = result.best_fit(name), least_squares(name)
    np.testing.assert_allclose([fit.parameters["a"], fit.parameters["b"]], point, atol=1e-3)
    assert fit.chi_squared == pytest.approx(chi_squared, abs=1e-3) and not fit.status
    covariance, count = np.linalg.inv(WHITENING.T @ WHITENING), 2 - (name == "flat")
    value = stats.multivariate_normal(DESIGN @ point, covariance).logpdf(DATA)
    expected = value, 2 * count - 2 * value, count * np.log(40) - 2 * value
    np.testing.assert_allclose([fit.log_likelihood, fit.aic, fit.bic], expected, atol=2e-3)
    np.testing.assert_allclose(fit.prediction, line(fit.parameters))


def test_the_table_gives_the_parameters_and_the_least_chi_squared_and_no_other(result):
    header, _, *lines = str(result).splitlines()
    assert "parameters  least chi-squared" in header and str(result).count("chi-squared") == 1
    assert lines[1].split()[-3:-1] == ["2", f"{least_squares('rising')[1]:.2f}"]
    assert lines[3].split()[-3:-1] == ["0", f"{np.sum((WHITENING @ (DATA - 1)) ** 2):.2f}"]


def test_latex_takes_labels_columns_and_digits(result):
    labels = {"flat": r"$\Lambda$", "parameters": "$k$"}
    text = result.to_latex(
        labels=labels, columns=["parameters", "ln Z", "least chi-squared"], digits=1
    )
    assert r"model & $k$ & $\ln Z$ & $\chi^2_\mathrm{min}$ \\" in text and "{lrrr}" in text
    chi_squared = least_squares("flat")[1]
    assert (
        rf"$\Lambda$ & $1$ & ${result.log_evidence['flat']:.1f} \pm 0.1$ & ${chi_squared:.1f}$"
        in text
    )
    with pytest.raises(ValueError, match="no column 'AIC'"):
        result.to_latex(columns=["AIC"])


def test_best_fits_and_their_plot_survive_saving(result, tmp_path):
    result.save(tmp_path / "result.npz")
    for other in mj.load(tmp_path / "result.npz"), pickle.loads(pickle.dumps(result)):
        assert str(other) == str(result) and str(other.best_fit("rising")) == str(
            result.best_fit("rising")
        )
        drawn = [mj.plots.fit(own, X, bins=5).axes[1].get_ylim() for own in (other, result)]
        assert drawn[0] == drawn[1]


def test_the_averaged_posterior_weighs_each_model_by_its_probability():
    prior = {"a": dist.Normal(0, 1), "b": dist.Normal(0, 1)}
    models = {"line": mj.Model(line, prior), "flat": mj.Model(line, prior | {"b": 0.0})}
    result, means, evidences = mj.compare(models, DATA, NOISE, key=0), [], []
    for design in WHITENING @ DESIGN, WHITENING @ DESIGN[:, :1]:
        covariance = np.eye(40) + design @ design.T
        means.append((design.T @ np.linalg.solve(covariance, WHITENING @ DATA))[0])
        evidences.append(stats.multivariate_normal(cov=covariance).pdf(WHITENING @ DATA))
    assert result.averaged().names == ("a",)
    assert result.averaged().mean()["a"] == pytest.approx(np.average(means, weights=evidences))
    assert result.averaged(prior_odds={"line": 0, "flat": 1}).mean()["a"] == pytest.approx(means[1])


def test_models_that_share_nothing_have_no_average(result):
    with pytest.raises(ValueError, match="share no free or derived parameter"):
        result.averaged()


@pytest.mark.slow
@pytest.mark.slow
def test_the_best_fit_of_compressed_data_is_that_of_the_full_data():
    x = np.linspace(0, 1, 1500)
    data = np.random.default_rng(0).normal(np.sin(20 * x) + 0.2 * x**3)
    prior = {"a": dist.Uniform(0, 3), "f": dist.Uniform(15, 25)}
    model = mj.Model(lambda p: p["a"] * jnp.sin(p["f"] * x), prior)
    result = mj.compare(model, data, mj.DiagonalNoise(sigma=np.ones(1500)), key=0)
    best = optimize.least_squares(lambda p: data - p[0] * np.sin(p[1] * x), [1, 20])
    assert result.compression.size < 30 and not result.best_fit("model").status
    assert result.best_fit("model").chi_squared == pytest.approx(2 * best.cost, abs=1e-3)


def test_a_best_fit_may_lie_on_a_constraint():
    model = mj.Model(line, {"a": WIDE, "b": WIDE}, constraint=lambda p: p["a"] + p["b"] > 1.2)
    along = WHITENING @ (X - 1)
    rest = WHITENING @ (DATA - 1.2)
    truth = rest @ rest - (rest @ along) ** 2 / (along @ along)
    assert mj.compare(model, DATA, NOISE, key=0).best_fit("model").chi_squared == pytest.approx(
        truth, abs=0.01
    )


@pytest.mark.slow
def test_counts_have_a_best_fit_a_prediction_and_no_chi_squared():
    counts, shape = np.random.default_rng(1).poisson(3 + 5 * X), 1 + X
    model = mj.poisson_model(
        lambda p: p["s"] * p["r"] * shape, {"r": dist.Gamma(2.0, 2.0), "s": 1.0}
    )
    result = mj.compare(model, counts, key=0)
    for own, scale in (result, 1), (result.with_priors({"model": {"s": 2.0}}), 2):
        fit = own.best_fit("model")
        assert scale * fit.parameters["r"] == pytest.approx(counts.sum() / shape.sum(), rel=1e-3)
        assert fit.log_likelihood == pytest.approx(
            stats.poisson.logpmf(counts, fit.prediction).sum()
        )
    assert fit.chi_squared is None and "greatest ln L" in str(result)


def bump(p):
    return p["a"] * jnp.exp(-0.5 * ((X - p["c"]) / 0.03) ** 2)


def gains_of_a_bump(rows):
    shapes = np.asarray(bump({"a": 1, "c": np.linspace(0, 1, 4001)[:, None]}))
    along, squares = rows @ shapes.T, (shapes**2).sum(1)
    heights = np.clip(along / squares, 0, 2)
    return (2 * heights * along - heights**2 * squares).max(1)


SEARCH = {
    "noise": mj.Model(lambda p: 0 * X, {}),
    "bump": mj.Model(bump, {"a": dist.Uniform(0, 2), "c": dist.Uniform(0, 1)}),
}
WHITE = mj.DiagonalNoise(sigma=np.ones(40))


@pytest.mark.slow
def test_each_row_of_a_batch_gets_the_highest_bump_of_its_noise():
    rows = np.random.default_rng(2).normal(size=(10, 8, 40))
    result = mj.compare(SEARCH, rows, WHITE, key=0)
    fit, truth = result.best_fit("bump"), gains_of_a_bump(rows.reshape(-1, 40)).reshape(10, 8)
    np.testing.assert_allclose(
        result.best_fit("noise").chi_squared - fit.chi_squared, truth, atol=0.01
    )
    assert fit.prediction.shape == rows.shape and not fit.status.any()
    assert result.best_fit("bump", (3, 2)).chi_squared == fit.chi_squared[3, 2]


@pytest.mark.slow
@pytest.mark.calibration
def test_a_study_calibrates_a_change_in_chi_squared():
    models = {name: MODELS[name] for name in ("flat", "rising")}
    study = mj.study(models, "flat", NOISE, parameters={"a": 0.5}, realisations=1500, key=0)
    flat, rising = (study.best_fit(name).chi_squared for name in models)
    # Half lie on the bound, and the others follow a chi-squared of one degree (Chernoff 1954).
    gains = (flat - rising)[flat - rising > 1e-3]
    assert len(gains) == pytest.approx(0.4874 * 1500, abs=60) and (flat - rising).min() > -1e-3
    assert (
        stats.kstest(gains, stats.chi2(1).cdf).pvalue > 1e-3
        and stats.kstest(flat, stats.chi2(39).cdf).pvalue > 1e-3
    )
    # It is the same realisation that has the evidence.
    assert np.std(study.log_evidence["flat"] + flat / 2) < 0.03
    assert np.array_equal(pickle.loads(pickle.dumps(study)).best_fit("flat").chi_squared, flat)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::moped_jax.ReliabilityWarning")
def test_each_object_of_a_catalogue_has_its_best_fit(tmp_path):
    times, data, sigma = curves([5, 12, 8, 4])
    sigma[3][0] = 0
    result = mj.compare({"decay": DECAY, "line": LINE}, catalogue_of(times, data, sigma), key=0)
    fit = result.best_fit("decay")
    for i, (t, y, s) in enumerate(zip(times[:3], data, sigma, strict=False)):
        found = optimize.least_squares(
            lambda p, t=t, y=y, s=s: (y - p[0] * np.exp(-p[1] * t)) / s, [1, 1], bounds=(0, [3, 5])
        )
        assert fit.chi_squared[i] == pytest.approx(2 * found.cost, abs=1e-3)
        np.testing.assert_allclose(fit.prediction[i, : len(t)], y - found.fun * s, atol=0.01)
    assert (
        fit.status.tolist() == [0, 0, 0, mj.Status.UNUSABLE]
        and np.isnan(fit.prediction[0, 5:]).all()
    )
    result.save(tmp_path / "result.npz", rows=[2])
    for own in result, mj.load(tmp_path / "result.npz"):
        x, y = mj.plots.fit(own, "t", index=2).axes[0].lines[0].get_data()
        np.testing.assert_allclose(np.array([x, y], float), [times[2], data[2]])


@pytest.mark.slow
def test_one_real_call_confirms_the_best_fit_of_a_slow_code():
    calls, offset = [], [0.0]

    def code(p):
        calls.append(p)
        return p["a"] * np.exp(-p["k"] * X) + offset[0]

    model = mj.Model(mj.external_mean(code, 40), {"a": dist.Uniform(0, 3), "k": dist.Uniform(0, 3)})
    first, second = (mj.compare(model, DATA, NOISE, key=0) for _ in range(2))
    before = len(calls)
    assert "~" in str(first) and mj.plots.fit(first) and len(calls) == before
    fit = first.best_fit("model")
    assert len(calls) == before + 1 and not fit.status and "~" not in str(first)
    found = optimize.least_squares(
        lambda p: WHITENING @ (DATA - code(dict(zip("ak", p, strict=True)))), [1, 1]
    )
    assert fit.chi_squared == pytest.approx(2 * found.cost, abs=0.01)
    offset[0] = 0.3
    with pytest.warns(mj.ReliabilityWarning, match="real calls have not confirmed"):
        assert second.best_fit("model").status == mj.Status.EMULATION


def test_a_whole_number_is_a_key():
    assert np.array_equal(NOISE.sample(3), NOISE.sample(jax.random.key(3)))
    with pytest.raises(TypeError, match="or a whole number"):
        NOISE.sample(-1)
