"""Images, complex data and dicts of data sets, through every entry point."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas
import pytest
import scipy.linalg
from scipy import stats

import moped_jax as mj
from moped_jax.core.problem import as_problem

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
IMAGE, WAVE, LINE = RNG.random((2, 3)), np.exp(2j * RNG.random(3)), RNG.random(2)
SIGMAS = RNG.uniform(0.5, 1, 6)
COVARIANCE = np.cov(RNG.normal(size=(2, 9)))
PRIOR = {"a": dist.Normal(0, 2)}


def vector(data):
    """Six real numbers, as the truth needs them."""
    if isinstance(data, dict):
        return np.concatenate([data["pair"], data["map"].reshape(*data["pair"].shape[:-1], 4)], -1)
    if np.iscomplexobj(data):
        return np.stack([data.real, data.imag], -1).reshape(*data.shape[:-1], 6)
    return data.reshape(*data.shape[:-2], 6)


# A template, its noise, and the covariance of ``vector``.
FORMS = {
    "image": (IMAGE, mj.DiagonalNoise(sigma=SIGMAS.reshape(2, 3)), np.diag(SIGMAS**2)),
    "complex": (WAVE, mj.DiagonalNoise(sigma=SIGMAS[:3]), np.diag(SIGMAS[:3].repeat(2) ** 2)),
    "dict": (
        {"pair": LINE, "map": IMAGE[:, :2]},
        {"map": mj.DiagonalNoise(sigma=SIGMAS[:4]), "pair": mj.DenseNoise(COVARIANCE)},
        scipy.linalg.block_diag(COVARIANCE, np.diag(SIGMAS[:4] ** 2)),
    ),
}


def model_of(template):
    return mj.Model(lambda p: jax.tree.map(lambda x: p["a"] * x, template), PRIOR, {"a": 1.0})


def problem_of(name, batch=()):
    template, noise, covariance = FORMS[name]

    def noisy(x):
        real, imaginary = 0.5 * np.random.default_rng(x.size).normal(size=(2, *batch, *x.shape))
        return x + real + (1j * imaginary if np.iscomplexobj(x) else 0)

    data, slope = jax.tree.map(noisy, template), vector(template)
    exact = stats.multivariate_normal(cov=covariance + 4 * np.outer(slope, slope))
    return model_of(template), data, noise, exact


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize("batch", [(), (4,), (2, 3)])
def test_data_in_the_means_form_are_one_data_set_and_axes_in_front_a_batch(name, batch):
    model, data, noise, exact = problem_of(name, batch)
    result = mj.compare({"m": model, "again": model}, data, noise, key=KEY)
    np.testing.assert_allclose(result.log_evidence["m"], exact.logpdf(vector(data)))
    figures = result.reliable, result.probabilities()["m"], result.fit.p_value, result.check.passed
    figures += (
        result.log_evidence_error["m"],
        result.method["m"],
        result.log_evidence_compressed["m"],
    )
    assert {np.shape(x) for x in figures} == {batch} and "Linear" in str(result)
    assert result.compression(data).shape == (*batch, 1) and len(result.to_pandas()) == 2 * np.prod(
        batch
    )
    if len(batch) == 2:
        alone = mj.compare(model, jax.tree.map(lambda x: x[1, 2], data), noise, key=KEY)
        assert result.posterior("m", (1, 2)).mean()["a"] == pytest.approx(
            alone.posterior("model").mean()["a"]
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMS)
def test_evidence_takes_them_under_jit_vmap_and_grad(name):
    model, data, noise, exact = problem_of(name, (4,))

    def log_evidence(scale, row):
        return mj.evidence(
            model, jax.tree.map(lambda x: scale * x, row), noise, key=KEY
        ).log_evidence

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_evidence), (None, 0)))(1.0, data)
    np.testing.assert_allclose(values, exact.logpdf(vector(data)))
    np.testing.assert_allclose(slopes, 2 * (values - exact.logpdf(np.zeros(6))))


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMS)
def test_a_saved_compression_and_scores_keep_the_form(name, tmp_path):
    model, data, noise, exact = problem_of(name)
    made = mj.moped(model, noise).with_data(data)
    made.save(tmp_path / "file.npz")
    loaded = mj.load(tmp_path / "file.npz")
    np.testing.assert_allclose(loaded(data), made.observed)
    for given in [(None, None), (data, noise)]:
        result = mj.compare(model, *given, key=KEY, compression=loaded)
        assert result.log_evidence["model"] == pytest.approx(exact.logpdf(vector(data)))
    slope = vector(FORMS[name][0])
    score = slope @ np.linalg.solve(FORMS[name][2], vector(data) - slope)
    assert mj.score(model, data, noise)(data) == pytest.approx(score)


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMS)
def test_a_study_simulates_them(name):
    model, _, noise, exact = problem_of(name)
    study = mj.study(model, "model", noise, realisations=2000, key=KEY)
    assert study.log_evidence["model"].mean() == pytest.approx(-exact.entropy(), abs=0.16)


def test_a_real_mean_of_complex_data_has_no_imaginary_part():
    model, data, noise, _ = problem_of("complex")
    models = {"wave": model, "nothing": mj.Model(lambda p: jnp.zeros(3), {})}
    found = mj.compare(models, data, noise, key=KEY).log_evidence["nothing"]
    assert found == pytest.approx(stats.norm.logpdf([data.real, data.imag], 0, SIGMAS[:3]).sum())


def test_counts_take_the_form_of_their_mean():
    counts = {"map": np.arange(6).reshape(2, 3), "pair": [1, 0]}
    model = mj.poisson_model(lambda p: {"pair": p["a"] * LINE, "map": p["a"] * IMAGE}, PRIOR)
    expected = (
        stats.poisson.logpmf(counts["map"], 2 * IMAGE).sum()
        + stats.poisson.logpmf([1, 0], 2 * LINE).sum()
    )
    assert mj.sampler_functions(model, counts).log_likelihood(np.array([2.0])) == pytest.approx(
        expected
    )


def changed(name, data=lambda x: x, noise=lambda x: x):
    model, own, given, _ = problem_of(name)
    return as_problem(model, data(own), noise(given))


def using(mean):
    return as_problem(mj.Model(lambda p: mean(p["a"]), PRIOR), LINE, mj.DenseNoise(COVARIANCE))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: changed("image", np.transpose),
            r"shape \(3, 2\), but one data set has shape \(2, 3\)",
        ),
        (
            lambda: changed("image", noise=lambda _: mj.DiagonalNoise(sigma=np.ones((3, 2)))),
            r"`noise` describes shape \(3, 2\)",
        ),
        (lambda: changed("complex", np.real), "complex numbers, but the data are real"),
        (lambda: changed("complex", lambda x: x * np.nan), "NaN"),
        (
            lambda: changed("dict", lambda x: {"pair": x["pair"]}),
            r"`noise` is a dict of \['map', 'pair'\]",
        ),
        (lambda: changed("dict", noise=lambda x: x["pair"]), "`noise` is no dict"),
        (
            lambda: changed("dict", noise=lambda x: {"map": x["pair"], "pair": x["map"]}),
            r"`noise\['map'\]` describes",
        ),
        (lambda: changed("dict", lambda x: x | {"pair": np.ones((5, 2))}), "batches of one shape"),
        (
            lambda: changed("dict", lambda x: {"pair": x["pair"]}, lambda x: {"pair": x["pair"]}),
            "but the models describe",
        ),
        (lambda: using(lambda a: a * LINE.astype(">f8")), r"big-endian.*`.astype\(float\)`"),
        (lambda: using(lambda a: a * jnp.sin(LINE.astype(">f4"))), "big-endian"),
        (lambda: using(lambda a: pandas.Series(LINE) * a), r"pandas.*`.to_numpy\(\)`"),
        (lambda: using(lambda a: a * pandas.Series(LINE)), "to_numpy"),
        (lambda: using(lambda a: a * jnp.sin(pandas.Series(LINE))), "to_numpy"),
        (lambda: using(lambda a: pandas.DataFrame(COVARIANCE) @ (a * LINE)), "to_numpy"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
