"""``factor=`` through every entry point, against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, special, stats

import moped_jax as mj
from benchmarks.gauntlet.truths import average, log_normal
from tests.slow_codes import BOX, KEY, NOISE, SIGMA, TIMES, TRUE, decay, mock, prior

DATA = mock()


def mean(p):
    return p["u"] * jnp.exp(-p["v"] * TIMES)


def skewed(xp, v, centre=1.05):
    """It pulls the posterior by about its width, and is far from zero."""
    pull = (v - centre) / 0.02
    return pull - 2 * xp.logaddexp(0, pull) - 300


def factor(p):
    return skewed(jnp, p["v"])


MODEL = mj.Model(mean, prior(), factor=factor)


def log_likelihood(data, u, v, term=lambda v: skewed(np, v)):
    return (log_normal(data, decay(u, v), SIGMA) + term(v) / len(data)).sum(-1)


def exact(data, box=BOX, **options):
    return average(lambda u, v: log_likelihood(data, u, v, **options), box).value


def assert_close(result, truth, name="model", rows=()):
    miss = np.asarray(result.log_evidence[name])[rows] - truth
    assert np.all(result.reliable)
    assert np.all(np.abs(miss) < 4 * np.asarray(result.log_evidence_error[name])[rows] + 2e-3)


@pytest.mark.slow
def test_one_data_set_keeps_its_compression_its_test_of_fit_and_its_best_fit(tmp_path):
    result = mj.compare(MODEL, DATA, NOISE, key=KEY)
    assert_close(result, exact(DATA))
    assert result.compression.size < 8 and result.checked and result.check.passed
    assert result.fit.p_value > 0.05 and not result.fit.poor
    best = optimize.minimize(lambda x: -log_likelihood(DATA, *x), [2.0, 1.0], method="Nelder-Mead")
    result.save(tmp_path / "result.npz")
    for own in (result, mj.load(tmp_path / "result.npz")):
        assert own.best_fit("model").log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    box = [(1.0, 3.0), (0.0, 4.0)]
    assert_close(result.with_priors({"model": {"u": dist.Uniform(1, 3)}}), exact(DATA, box))
    fixed = average(lambda v: log_likelihood(DATA, 2.0, v), BOX[1:]).value
    assert_close(result.with_priors({"model": {"u": 2.0}}), fixed)


@pytest.mark.slow
def test_a_factor_that_pulls_the_model_off_the_data_shows_in_the_test_of_fit():
    model = mj.Model(mean, prior(), factor=lambda p: -0.5 * ((p["v"] - 2) / 0.01) ** 2)
    with pytest.warns(mj.ReliabilityWarning, match="fit"):
        assert mj.compare(model, DATA, NOISE, key=KEY).fit.poor


@pytest.mark.slow
def test_each_row_of_a_batch_has_the_factor_and_both_of_its_peaks():
    def two_peaks(xp, u):
        return xp.logaddexp(-0.5 * ((u - 1.3) / 0.3) ** 2, -1 - 0.5 * ((u + 1.4) / 0.1) ** 2)

    model = mj.Model(
        lambda p: mean(p | {"u": p["u"] ** 2}),
        prior(box := [(-3.0, 3.0), BOX[1]]),
        factor=lambda p: two_peaks(jnp, p["u"]),
    )
    result = mj.compare(model, batch := mock(shape=(40,)), NOISE, key=KEY)

    def truth(data):
        return average(
            lambda u, v: log_likelihood(data, u**2, v, lambda _: two_peaks(np, u)), box
        ).value

    assert_close(result, [truth(data) for data in batch[:3]], rows=slice(3))
    assert result.compression.size < 30 and np.mean(result.fit.p_value) == pytest.approx(
        0.5, abs=0.2
    )


def test_a_linear_model_with_a_factor_does_not_take_the_closed_form():
    model = mj.Model(lambda p: p["v"] * TIMES, {"v": dist.Normal(0, 2)}, factor=factor)
    data = np.random.default_rng(0).normal(TIMES, SIGMA)

    def density(v):
        return log_normal(data, v * TIMES, SIGMA).sum(-1) + (skewed(np, v) + log_normal(v, 0, 2)).T

    grid = np.linspace(0, 2, 4001)[:, None]
    truth = special.logsumexp(density(grid)) + np.log(2 / 4000)
    assert mj.evidence(model, data, NOISE, key=KEY).log_evidence == pytest.approx(truth, abs=0.01)
    with pytest.raises(ValueError, match="Linear"):
        mj.evidence(model, data, NOISE, key=KEY, method=mj.Linear())


@pytest.mark.slow
@pytest.mark.calibration
def test_the_evidence_is_differentiable_in_what_the_factor_holds():
    def log_evidence(centre):
        model = mj.Model(mean, prior(), factor=lambda p: skewed(jnp, p["v"], centre))
        return mj.evidence(model, DATA, NOISE, key=KEY).log_evidence

    ends = [exact(DATA, term=lambda v, c=c: skewed(np, v, c)) for c in (1.049, 1.051)]
    assert jax.jit(jax.grad(log_evidence))(1.05) == pytest.approx(
        np.diff(ends)[0] / 0.002, rel=0.03
    )


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize("kind", ["poisson", "gaussian", "scores", "mixed"])
def test_the_other_kinds_of_model_take_a_factor(kind):
    if kind == "poisson":
        counts = np.random.default_rng(0).poisson(30 * decay(**TRUE))
        model = mj.poisson_model(lambda p: 30 * mean(p), prior(), factor=factor)

        def counted(u, v):
            return (stats.poisson.logpmf(counts, 30 * decay(u, v)) + skewed(np, v) / 60).sum(-1)

        assert_close(mj.compare(model, counts, key=KEY), average(counted, BOX).value)
    elif kind == "scores":  # which are exact for a linear model, whatever its factor
        model = mj.gaussian_model(
            lambda p: decay(1.0, 1.0) * 2 * p["v"], SIGMA**2, {"v": prior()["v"]}, factor=factor
        )
        truth = average(
            lambda v: log_likelihood(DATA, 2 * v, 1.0, lambda _: skewed(np, v)), BOX[1:]
        )
        assert_close(mj.compare(model, DATA, key=KEY, compression="score"), truth.value)
    else:
        other = mj.gaussian_model(mean, SIGMA**2, prior(), factor=factor)
        models = {"model": MODEL, "other": other} if kind == "mixed" else {"model": other}
        result = mj.compare(models, DATA, NOISE if kind == "mixed" else None, key=KEY)
        assert_close(result, exact(DATA))


@pytest.mark.slow
@pytest.mark.calibration
def test_each_object_of_a_catalogue_may_have_a_factor_of_its_own():
    centres, batch = np.array([0.95, 1.0, 1.08]), mock(shape=(3,))
    model = mj.Model(mean, prior(), factor=lambda p, x: skewed(jnp, p["v"], x["centre"]))
    result = mj.compare(model, mj.Catalogue(batch, NOISE, {"centre": centres}), key=KEY)
    pairs = zip(batch, centres, strict=True)
    assert_close(result, [exact(x, term=lambda v, c=c: skewed(np, v, c)) for x, c in pairs])
    assert np.all(np.abs(result.to_pandas().filter(like="chi_squared").to_numpy() - 60) < 30)


@pytest.mark.slow
@pytest.mark.calibration
def test_a_study_keeps_the_factor_as_it_is():
    models = {
        "plain": mj.Model(mean, prior()),
        "more": mj.Model(mean, prior(), factor=lambda p: 3.0),
    }
    found = mj.study(models, "more", NOISE, realisations=64, key=KEY, parameters=TRUE)
    np.testing.assert_allclose(found.log_bayes_factor("more", "plain"), 3, atol=0.08)


def test_a_study_cannot_draw_the_truth_from_a_prior_that_has_a_factor():
    with pytest.raises(ValueError, match="`factor`, whose own data cannot be simulated"):
        mj.study(MODEL, "model", NOISE, realisations=64, key=KEY)


def of_two(factor):
    model = mj.Model(lambda p: {"a": mean(p), "b": mean(p)}, prior(), factor=factor)
    return mj.tension(model, {"a": DATA, "b": mock(seed=1)}, {"a": NOISE, "b": NOISE}, key=KEY)


@pytest.mark.slow
@pytest.mark.calibration
def test_in_a_tension_each_term_counts_with_its_own_data_set():
    found, other = of_two(lambda p: {"b": factor(p)}), mock(seed=1)

    def alone(u, v):
        return log_normal(DATA, decay(u, v), SIGMA).sum(-1)

    joint = average(lambda u, v: alone(u, v) + log_likelihood(other, u, v), BOX).value
    truth = joint - average(alone, BOX).value - exact(other)
    assert found.log_ratio == pytest.approx(truth, abs=0.02)


@pytest.mark.parametrize("own", [factor, lambda p: {"c": factor(p)}])
def test_a_tension_refuses_a_term_that_belongs_to_no_data_set(own):
    with pytest.raises(ValueError, match=r"counted twice.*\['a', 'b'\]"):
        of_two(own)


@pytest.mark.parametrize(
    ("own", "message"),
    [
        (3.0, "`factor` must be a function"),
        (lambda p: p["u"] * TIMES, r"shape \(60,\), but must return one number"),
        (lambda p: p["u"] > 1, "as `constraint`"),
        (lambda p: None, "returns None"),
        (lambda p: p["w"], "`factor` of 'model'"),
        (lambda p: np.log(p["u"]), "`factor` of 'model'"),
    ],
)
def test_a_bad_factor_is_refused_with_the_cause(own, message):
    with pytest.raises((TypeError, ValueError, KeyError), match=message):
        mj.compare(mj.Model(mean, prior(), factor=own), DATA, NOISE, key=KEY)
