import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.reparam import LocScaleReparam
from scipy import integrate, special, stats

import moped_jax as mj
from moped_jax.core.problem import as_problem
from moped_jax.studies.truth import as_truth, simulate_data

KEY = jax.random.key(0)
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
"""The eight schools of Rubin (1981)."""


def schools(errors, effects=None):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("schools", len(errors)):
        theta = numpyro.sample("theta", dist.Normal(mu, tau))
        numpyro.sample("effects", dist.Normal(theta, errors), obs=effects)


def assert_right(result, truth):
    miss, error = result.log_evidence["model"] - truth, result.log_evidence_error["model"]
    assert np.all(result.reliable) and np.all(np.abs(miss) < 4 * error) and np.all(error < 0.02)


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize("centred", [True, False])
def test_the_eight_schools_have_their_evidence(centred):
    def density(tau):
        covariance = 25 + np.diag(ERRORS**2 + tau**2)
        return stats.multivariate_normal.pdf(EFFECTS, cov=covariance) * stats.halfcauchy.pdf(
            tau, 0, 5
        )

    function = handlers.reparam(schools, {} if centred else {"theta": LocScaleReparam(0)})
    model, data = mj.from_numpyro(function, ERRORS, effects=EFFECTS)
    result = mj.compare(model, data, key=KEY)
    assert_right(result, np.log(integrate.quad(density, 0, np.inf, epsabs=0)[0]))
    assert result.posterior("model")["theta"].shape[1:] == (8,)


DESIGN = np.vander(np.linspace(-1, 1, 15), 2)


def regression(y=None):
    precision = numpyro.sample("precision", dist.Gamma(3.0, 2.0))
    sigma = numpyro.deterministic("sigma", precision**-0.5)
    beta = numpyro.sample("beta", dist.Normal(0, 2 * sigma), sample_shape=(2,))
    numpyro.sample("y", dist.Normal(DESIGN @ beta, sigma), obs=y)


@pytest.mark.slow
@pytest.mark.calibration
def test_a_normal_gamma_regression_is_right_in_a_batch_and_simulates_its_own_data():
    exact = stats.multivariate_t(shape=2 / 3 * (np.eye(15) + 4 * DESIGN @ DESIGN.T), df=6, seed=0)
    rows = DESIGN @ [1, -0.5] + np.random.default_rng(0).normal(size=(4, 15))
    model, data = mj.from_numpyro(regression, rows[0])
    np.testing.assert_array_equal(data, rows[0])
    assert_right(mj.compare(model, rows, key=KEY, compression="none"), exact.logpdf(rows))
    drawn = simulate_data(as_truth(model, None, None, KEY), KEY, np.arange(2000))
    assert stats.ks_2samp(exact.logpdf(drawn), exact.logpdf(exact.rvs(2000))).pvalue > 1e-3


@pytest.mark.slow
def test_several_sites_labels_masks_scales_and_factors_all_count():
    def function():
        chance = numpyro.sample("chance", dist.Beta(2.0, 3.0))
        numpyro.sample("heads", dist.Binomial(10, chance), obs=np.array(7))
        with (
            handlers.mask(mask=np.array([True, True, False])),
            handlers.scale(scale=2.0),
        ):
            labels = dist.Categorical(jnp.stack([1 - chance, chance]))
            numpyro.sample("labels", labels, obs=np.array([1, 0, 1]))
        numpyro.factor("extra", 3 * jnp.log(chance))

    model, data = mj.from_numpyro(function)
    assert set(data) == {"heads", "labels"}
    truth = np.log(120) + special.betaln(2 + 7 + 2 + 3, 3 + 3 + 2) - special.betaln(2, 3)
    assert_right(mj.compare(model, data, key=KEY), truth)


@pytest.mark.slow
def test_a_model_of_factors_alone_needs_no_data():
    def function():
        numpyro.factor("fit", -(numpyro.sample("x", dist.Normal()) ** 2))

    result = mj.evidence(*mj.from_numpyro(function), key=KEY, method=mj.Laplace())
    assert result.log_evidence == pytest.approx(-np.log(3) / 2)


def test_a_prior_that_is_built_on_an_observation_takes_no_other_data():
    def function():
        first = numpyro.sample("first", dist.Normal(), obs=0.5)
        numpyro.sample("second", dist.Normal(numpyro.sample("x", dist.Normal(first))), obs=2.0)

    model, data = mj.from_numpyro(function)
    assert model.log_likelihood({"x": 1.0}, data) == pytest.approx(
        stats.norm.logpdf([0.5, 1]).sum()
    )
    assert np.isnan(model.log_likelihood({"x": 1.0}, data | {"first": 0.6}))


def observing(latent):
    return lambda: numpyro.sample("y", dist.Normal(jnp.sum(latent())), obs=1.0)


def subsampled():
    with numpyro.plate("rows", 10, subsample_size=3):
        return numpyro.sample("x", dist.Normal())


def walk():
    return scan(lambda x, _: (numpyro.sample("x", dist.Normal(x)),) * 2, 0.0, None, length=3)[1]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (observing(lambda: numpyro.sample("k", dist.Bernoulli(0.5))), "'k' is discrete"),
        (
            observing(
                lambda: numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))
            ),
            "improper",
        ),
        (observing(subsampled), "subsample"),
        (observing(walk), "its own earlier values"),
        (lambda: schools(ERRORS), "no observed site"),
        ("schools", "must be a NumPyro model"),
    ],
)
def test_what_has_no_evidence_is_refused(function, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mj.from_numpyro(function)


def test_models_that_observed_different_values_are_refused():
    def regression(y, transform):
        level = numpyro.sample("level", dist.Normal(0, 3))
        numpyro.sample("y", dist.Normal(level, 1), obs=transform(y))

    y = np.array([0.5, 2.0, 3.5])
    (plain, data), (logged, _) = (mj.from_numpyro(regression, y, f) for f in (jnp.array, jnp.log))
    with pytest.raises(ValueError, match="'plain' and 'logged' observed different values"):
        mj.compare({"plain": plain, "logged": logged}, data, key=jax.random.key(0))
    with pytest.raises(TypeError, match=r"returns \(model, data\)"):
        mj.compare({"plain": (plain, data)}, data, key=jax.random.key(0))
    with pytest.raises(TypeError, match="takes no random key"):
        mj.from_numpyro(regression, jax.random.key(0), y, jnp.log)


X, Y = np.array([0.5, 1.0, 2.0, 4.0]), np.array([0.3, 1.1, 1.3, 3.4])
OTHER = np.array([0.9, -0.2, 1.7, 2.2])
KEEP = np.array([True, False, True, True])
GAPPY_X, GAPPY_Y = np.where(KEEP, [X, Y], np.nan)


def slope():
    return numpyro.sample("a", dist.Normal(0, 2))


def line(y, keep=True):
    numpyro.sample("y", dist.Normal(slope() * X, 0.4).mask(keep), obs=y)


def line_of_a_table(table):
    numpyro.sample("y", dist.Normal(slope() * table[:, 0], 0.4), obs=table[:, 1])


def scanned(x, y, reverse=False):
    a = slope()

    def step(_, row):
        return None, numpyro.sample("y", dist.Normal(a * row[0], 0.4), obs=row[1])

    scan(step, None, (x, y), reverse=reverse)


def scanned_with_gaps(x, y):
    a = slope()

    def step(_, row):
        with handlers.mask(mask=~jnp.isnan(row[0])):
            return None, numpyro.sample("y", dist.Normal(a * row[0], 0.4), obs=row[1])

    scan(step, None, (x, y))


def product_with_gaps(x, y):
    mean = x[:, None] @ slope()[None]
    numpyro.sample("y", dist.Normal(mean, 0.4).mask(~np.isnan(y)).to_event(1), obs=y)


def with_obs_mask(y):
    numpyro.sample("y", dist.Normal(slope() * X, 0.4), obs=y, obs_mask=KEEP)


def branching(y):
    a = slope()

    def observe(sign):
        return lambda _: numpyro.sample("y", dist.Normal(sign * abs(a) * X, 0.4), obs=y)

    cond(a > 0, observe(1), observe(-1), None)


def with_param():
    numpyro.sample("y", dist.Normal(slope() * X, numpyro.param("sigma", 1.0)), obs=Y)


def residual(x, y):
    numpyro.sample("residual", dist.Normal(0, 0.4), obs=y - slope() * x)


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize(
    ("function", "arguments", "keep"),
    [
        (line, [np.array([0, 1, 1, 3])], True),
        (line_of_a_table, [np.c_[Y.round(), Y]], None),
        (scanned, [X, Y, True], True),
        (branching, [Y], True),
        (handlers.substitute(with_param, {"sigma": 0.4}), [], True),
        (with_obs_mask, [GAPPY_Y], KEEP),
        (product_with_gaps, [GAPPY_X, GAPPY_Y], KEEP),
        (scanned_with_gaps, [GAPPY_X, GAPPY_Y], KEEP),
    ],
)
def test_other_data_get_their_likelihood_and_its_derivatives_in_any_style(
    function, arguments, keep
):
    x, keep = (Y.round(), True) if keep is None else (X, keep)
    model, data = mj.from_numpyro(function, *arguments)

    def of_slope(a):
        return model.log_likelihood({"a": a}, OTHER)

    found = jax.jit(lambda a: (of_slope(a), jax.grad(of_slope)(a), jax.hessian(of_slope)(a)))(0.7)
    terms = stats.norm.logpdf(OTHER, 0.7 * x, 0.4), (OTHER - 0.7 * x) * x / 0.16, -(x**2) / 0.16
    np.testing.assert_allclose(found, np.sum(terms, 1, where=keep))
    assert list(model.prior) == ["a"] and np.isfinite(data).all()


@pytest.mark.slow
def test_a_scan_observes_a_vector_under_a_scalar_distribution():
    rows = np.c_[Y, OTHER]
    model, data = mj.from_numpyro(scanned, X, rows)
    truth = stats.norm.logpdf(rows, 0.7 * X[:, None], 0.4).sum()
    assert model.log_likelihood({"a": 0.7}, data) == pytest.approx(truth)


@pytest.mark.slow
def test_a_latent_site_of_a_reversed_scan_is_in_the_order_of_the_rows():
    def step(_, row):
        level = numpyro.sample("level", dist.Normal(0, row[0]))
        return None, numpyro.sample("y", dist.Normal(level, 0.4), obs=row[1])

    model, data = mj.from_numpyro(lambda: scan(step, None, (X, Y), reverse=True))
    np.testing.assert_allclose(model.prior["level"].variance, X**2)
    truth = stats.norm.logpdf(Y, OTHER, 0.4).sum()
    assert model.log_likelihood({"level": OTHER}, data) == pytest.approx(truth)


def sum_to_zero():
    effects = numpyro.sample("effects", dist.Normal().expand([4]))
    numpyro.sample("sum", dist.Normal(0, 0.1), obs=effects.sum())
    numpyro.sample("y", dist.Normal(effects, 0.4), obs=Y)


def imputing():
    missing = numpyro.sample("missing", dist.Normal(5, 2).expand([4]).mask(False))
    numpyro.sample("y", dist.Normal(slope() * X, 0.4), obs=jnp.where(KEEP, GAPPY_Y, missing))


def log_line(y, keep=slice(None)):
    covariance = 4 * np.outer(X[keep], X[keep]) + 0.16 * np.eye(len(X[keep]))
    return stats.multivariate_normal.logpdf(y[..., keep], cov=covariance)


def log_sum_to_zero():
    design = np.vstack([np.eye(4), np.ones(4)])
    covariance = design @ design.T + np.diag([0.16] * 4 + [0.01])
    return stats.multivariate_normal.logpdf([*Y, 0], cov=covariance)


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize(
    ("function", "truth"),
    [
        (lambda: residual(X, Y), log_line(Y)),
        pytest.param(sum_to_zero, log_sum_to_zero(), marks=pytest.mark.slow),
        pytest.param(imputing, log_line(Y, KEEP), marks=pytest.mark.slow),
    ],
)
def test_an_observation_may_depend_on_a_parameter(function, truth):
    result = mj.evidence(*mj.from_numpyro(function), key=KEY, method=mj.Laplace())
    assert result.log_evidence == pytest.approx(truth, abs=1e-4)


@pytest.mark.slow
def test_a_batch_may_have_nan_under_the_mask():
    rows = np.where(KEEP, [Y, OTHER], np.nan)
    model, _ = mj.from_numpyro(product_with_gaps, GAPPY_X, GAPPY_Y)
    assert_right(mj.compare(model, rows, key=KEY, compression="none"), log_line(rows, KEEP))


def test_values_where_the_first_data_had_nan_are_not_dropped_in_silence():
    model, _ = mj.from_numpyro(product_with_gaps, GAPPY_X, GAPPY_Y)
    with pytest.warns(mj.ReliabilityWarning, match="left out"):
        as_problem(model, OTHER, None)
    with pytest.raises(ValueError, match="NaN or infinite"):
        as_problem(model, np.full(4, np.nan), None)
    with pytest.raises(ValueError, match="cannot simulate them"):
        mj.study(mj.from_numpyro(line, Y)[0], model, realisations=2, key=KEY)


def test_a_derived_value_that_stays_with_the_first_data_is_warned_of():
    def function(y):
        numpyro.deterministic("first", y[0])
        line(y)

    model, data = mj.from_numpyro(function, Y)
    with warnings.catch_warnings(action="error", category=mj.ReliabilityWarning):
        as_problem(model, data, None)
    with pytest.warns(mj.ReliabilityWarning, match="`deterministic` site"):
        as_problem(model, OTHER, None)


def lagged(y):
    numpyro.sample("y", dist.Normal(slope() * y[:-1], 0.4), obs=y[1:])


def centred_on_the_data(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("a", dist.Normal(y.mean())), 0.4), obs=y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (residual, [X, Y]),
        (lagged, [Y]),
        (lambda: lagged(Y), []),
        (centred_on_the_data, [Y]),
        (lambda y: line(y, y > 1), [Y]),
    ],
)
def test_a_model_that_reads_its_data_elsewhere_takes_no_others(function, arguments):
    model, data = mj.from_numpyro(function, *arguments)
    as_problem(model, data, None)
    assert np.isfinite(model.log_likelihood({"a": 0.7}, data))
    assert np.isnan(model.log_likelihood({"a": 0.7}, data + 1))
    for call in (
        lambda: mj.compare(model, np.stack([data, data + 1]), key=KEY),
        lambda: jax.grad(lambda x: as_problem(model, x, None).data.values.sum())(data),
    ):
        with pytest.raises(ValueError, match="only the `data` that `from_numpyro` returned"):
            call()
    with pytest.raises(ValueError, match="cannot `simulate`"):
        mj.study(model, "model", realisations=2, key=KEY)


@pytest.mark.slow
def test_an_autoregression_is_simulated_from_its_own_earlier_draws():
    def function(y):
        a = slope()
        scan(lambda last, y: (numpyro.sample("y", dist.Normal(a * last), obs=y), None), 0.0, y)

    model, _ = mj.from_numpyro(function, Y)
    drawn = jax.vmap(lambda key: model.simulate(key, {"a": 0.7}))(jax.random.split(KEY, 1000))
    shocks = drawn[:, 1:] - 0.7 * drawn[:, :-1]
    assert stats.kstest(np.ravel(shocks), "norm").pvalue > 1e-3


@pytest.mark.slow
def test_counts_that_are_not_whole_are_refused_and_not_rounded():
    def function(y):
        numpyro.sample("y", dist.Bernoulli(logits=slope() * X), obs=y)

    model, _ = mj.from_numpyro(function, KEEP)
    truth = stats.bernoulli.logpmf(~KEEP, special.expit(0.7 * X)).sum()
    assert model.log_likelihood({"a": 0.7}, 1.0 - KEEP) == pytest.approx(truth)
    assert np.isnan(model.log_likelihood({"a": 0.7}, 0.9 * KEEP))
    with pytest.raises(ValueError, match="not whole"):
        mj.compare(model, 0.9 * KEEP, key=KEY)


@pytest.mark.slow
def test_models_compare_only_if_their_masks_are_equal_in_whatever_style():
    masked = {
        "method": mj.from_numpyro(line, Y, KEEP)[0],
        "handler": mj.from_numpyro(handlers.mask(line, KEEP), np.where(KEEP, Y, -99))[0],
        "obs_mask": mj.from_numpyro(with_obs_mask, GAPPY_Y)[0],
    }
    as_problem(masked, GAPPY_Y, None)
    whole = {"none": mj.from_numpyro(line, Y)[0], "all": mj.from_numpyro(line, Y, X > 0)[0]}
    as_problem(whole, Y, None)
    mean = mj.Model(lambda p: p["a"] * X, {"a": dist.Normal()})
    for other in (whole["none"], mj.from_numpyro(line, Y, KEEP[::-1])[0], mean):
        with pytest.raises(ValueError, match="describe different points"):
            mj.compare({"masked": masked["method"], "other": other}, Y, key=KEY)
    cut = mj.from_numpyro(handlers.mask(residual, KEEP), X, Y)[0]
    for other, message in ((whole["none"], "same data, as"), (cut, "different points")):
        with pytest.raises(ValueError, match=message):
            mj.compare({"residual": mj.from_numpyro(residual, X, Y)[0], "other": other}, Y, key=KEY)


def in_a_scan(function):
    return lambda: scan(lambda *_: (None, function()), None, None, length=2)


def restless():
    line(Y + np.random.default_rng().normal())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (with_param, "'sigma' is a `param`"),
        (in_a_scan(with_param), "'sigma' is a `param`"),
        (in_a_scan(observing(subsampled)), "subsample"),
        (observing(lambda: slope() + jax.random.normal(numpyro.prng_key())), "random numbers"),
        (handlers.block(observing(slope), hide=["a"]), "random numbers"),
        (handlers.substitute(observing(slope), {"a": 1.0}), "still latent"),
        (handlers.scale(in_a_scan(observing(slope)), 2.0), "'a' is scaled"),
        (observing(lambda: numpyro.sample("a", dist.Normal().mask(False))), "improper"),
        (lambda: scanned(X, np.outer(Y, OTHER)), "wrong steps"),
        (restless, "do not add up to NumPyro's"),
    ],
)
def test_what_would_be_frozen_or_differ_from_numpyro_is_refused(function, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mj.from_numpyro(function)


@pytest.mark.slow
def test_a_model_is_read_under_jit_and_grad():
    def log_likelihood(y, function, other):
        model, data = mj.from_numpyro(function, y)
        return model.log_likelihood({"a": 0.7}, data + other)

    slopes = jax.grad(log_likelihood)(Y, lambda y: residual(X, y), 0)
    np.testing.assert_allclose(slopes, (0.7 * X - Y) / 0.16)
    jitted = jax.jit(log_likelihood, static_argnums=1)
    assert jitted(Y, line, 1.0) == pytest.approx(stats.norm.logpdf(Y + 1, 0.7 * X, 0.4).sum())
    assert np.isfinite(jitted(Y, lagged, 0.0)) and np.isnan(jitted(Y, lagged, 1.0))
