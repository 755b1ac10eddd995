import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats

import moped_jax as mj
from tests import slow_codes
from tests.problems import (
    TIMES,
    decay,
    decay_data,
    decay_truth,
    linear_truth,
    polynomials,
    unit_noise,
)

KEY, DATA = jax.random.key(0), decay_data()


def rate(low, high):
    return {"decay": {"rate": dist.Uniform(low, high)}}


def assert_right(result, name, truth, how):
    error = result.log_evidence_error[name]
    assert np.all(result.reliable) and np.all(error <= 0.02)
    np.testing.assert_array_less(np.abs(result.log_evidence[name] - truth), 4 * error + 1e-9)
    assert how in result.prior_changes[-1] and how in " ".join(str(result).split())


@pytest.fixture(scope="module")
def decays():
    return mj.compare({"decay": decay(), "other": decay(1.0, 3.0)}, DATA, unit_noise(), key=KEY)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("low", "high", "how"),
    [
        (1.0, 3.5, "reweighted"),
        (2.1, 4.0, "reweighted"),
        (0.5, 4.01, "reaches beyond"),
        (-2.0, 9.0, "reaches beyond"),
        (3.6, 4.0, "few samples"),
    ],
)
def test_a_new_range_gives_the_quadrature_and_leaves_other_models_alone(decays, low, high, how):
    text, new = str(decays), decays.with_priors(rate(low, high))
    assert_right(new, "decay", decay_truth(DATA, 1.0, low, high), how)
    assert (new.method["decay"] == "Reweighted") == (how == "reweighted") and str(decays) == text
    assert new.log_evidence["other"] == pytest.approx(decays.log_evidence["other"], abs=1e-10)
    assert new.posterior("other").log_weights is decays.posterior("other").log_weights
    rates = np.linspace(low, high, 20_001)
    values = stats.norm.logpdf(DATA, 3 * np.exp(-rates[:, None] * TIMES)).sum(1)
    weights = special.softmax(values)
    assert new.posterior("decay").mean()["rate"] == pytest.approx(weights @ rates, abs=0.005)
    gain = weights @ np.log(weights * len(rates) + 1e-300)
    assert new.information.gain["decay"] == pytest.approx(gain, abs=0.01)
    assert new.fit.chi_squared == pytest.approx(decays.fit.chi_squared)


def test_changes_can_follow_each_other_and_be_checked_and_kept(decays):
    new = decays.with_priors(rate(1.0, 3.5)).with_priors(
        {"other": {"rate": dist.Uniform(0.0, 5.0)}}
    )
    assert_right(new, "other", decay_truth(DATA, 1.0, 0.0, 5.0), "integrated again")
    assert new.method["decay"] == "Reweighted" and new.check.passed
    new = new.with_priors(rate(1.5, 3.0))
    assert_right(new, "decay", decay_truth(DATA, 1.0, 1.5, 3.0), "reweighted")
    loaded = pickle.loads(pickle.dumps(new))
    assert str(loaded) == str(new) and len(loaded.prior_changes) == 3
    with pytest.raises(ValueError, match="`with_priors` needs the models"):
        loaded.with_priors(rate(1.0, 2.0))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(), (2, 3)])
@pytest.mark.parametrize("compression", ["auto", "moped", "none"])
def test_gaussian_priors_keep_the_closed_form(shape, compression):
    models, _, noise, designs = polynomials()
    data = np.random.default_rng(0).normal(size=(*shape, 40))
    result = mj.compare(models, data, noise, key=KEY, compression=compression)
    new = result.with_priors({"line": {"x": dist.Normal(np.full(2, 0.5), np.full(2, 7.0))}})
    truth = linear_truth(data, np.eye(40), designs["line"], mean=0.5, sd=7.0)
    assert_right(new, "line", truth, "integrated again")
    np.testing.assert_allclose(new.log_evidence["parabola"], result.log_evidence["parabola"])


@pytest.mark.slow
@pytest.mark.parametrize("compression", ["auto", "moped"])
def test_a_parameter_can_be_freed_moved_and_fixed(compression):
    design, unit = np.stack([TIMES, np.cos(9 * TIMES)], 1), dist.Normal(0.0, 1.0)
    model = mj.Model(lambda p: design @ jnp.stack([p["a"], p["b"]]), {"a": unit, "b": 0.0})
    data = np.random.default_rng(0).normal(design @ [1.0, 0.5])
    result = mj.compare(model, data, unit_noise(), key=KEY, compression=compression)
    for change, truth in [
        ({"b": 0.3}, (design[:, :1], 0.3 * design[:, 1])),
        ({"b": unit}, (design,)),
        ({"a": 0.7}, (design[:, 1:], 0.7 * TIMES)),
    ]:
        result = result.with_priors({"model": change})
        assert_right(result, "model", linear_truth(data, np.eye(40), *truth), "fixed, freed")


def test_later_changes_to_what_a_model_reads_are_ignored_or_refused():
    times, limit, unit = TIMES.copy(), [1.0], dist.Normal(0.0, 1.0)
    prior = {"a": unit, "b": 0.0}
    model = mj.Model(lambda p: p["a"] * times + p["b"], prior, derived={"c": lambda p: limit[0]})
    result = mj.compare(model, TIMES, unit_noise(), key=KEY)
    times *= 2
    new = result.with_priors({"model": {"a": dist.Normal(0.0, 3.0)}})
    assert_right(new, "model", linear_truth(TIMES, np.eye(40), TIMES[:, None], sd=3.0), "closed")
    with pytest.raises(ValueError, match=r"The function .* has changed since"):
        result.with_priors({"model": {"b": unit}})
    limit[0] = 2.0
    with pytest.raises(ValueError, match=r"derived parameters .* has changed since"):
        result.with_priors({"model": {"a": unit}})


@pytest.mark.parametrize(
    ("priors", "kind", "message"),
    [
        ({"rate": dist.Uniform(0, 1)}, TypeError, "from the names of models to dicts"),
        ({"growth": {}}, KeyError, "the models are"),
        ({"decay": {"speed": 1.0}}, KeyError, r"no parameter 'speed'; it has \['rate'\]"),
        ({"decay": {"rate": (0, 1)}}, TypeError, "must be a NumPyro distribution"),
        ({"decay": {"rate": dist.Normal().expand([2])}}, ValueError, r"has shape \(\), but"),
    ],
)
def test_bad_priors_are_named(decays, priors, kind, message):
    with pytest.raises(kind, match=message):
        decays.with_priors(priors)


@pytest.mark.slow
def test_a_mode_that_the_old_prior_hid_is_found():
    def log_likelihood(p, data):
        return jnp.logaddexp(-0.5 * p["x"] ** 2, 10 - 0.5 * ((p["x"] - 12) / 0.3) ** 2)

    def truth(sd):
        far = 10 + np.log(0.3) + stats.norm.logpdf(12, 0, np.hypot(sd, 0.3))
        return np.logaddexp(stats.norm.logpdf(0, 0, np.hypot(sd, 1)), far) + np.log(2 * np.pi) / 2

    model = mj.LikelihoodModel(log_likelihood, {"x": dist.Normal(0.0, 1.5)})
    result = mj.compare(model, np.zeros(1), key=KEY)
    for sd, how in [(1.0, "reweighted"), (3.0, "integrated again")]:
        new = result.with_priors({"model": {"x": dist.Normal(0.0, sd)}})
        assert_right(new, "model", truth(sd), how)
    fixed = result.with_priors({"model": {"x": 1.0}})
    assert_right(fixed, "model", -0.5, "fixed")


@pytest.mark.slow
def test_a_constraint_is_renormalised_and_a_conditional_prior_follows_its_parent():
    data, noise = np.array([0.3, 0.5]), mj.DiagonalNoise(sigma=[0.2, 0.2])
    unit, mean = dist.Uniform(0.0, 1.0), lambda p: jnp.stack([p["x"], p["y"]])
    models = {
        "cut": mj.Model(mean, {"x": unit, "y": unit}, constraint=lambda p: p["x"] < p["y"]),
        "tied": mj.Model(mean, {"x": unit, "y": lambda p: dist.Uniform(p["x"], 1.0)}),
    }

    def truth(high, density):
        def inner(x):
            return stats.norm.pdf(x, 0.3, 0.2) * np.diff(stats.norm.cdf([x, 1], 0.5, 0.2))[0]

        return np.log(integrate.quad(lambda x: inner(x) * density(x), 0, high)[0])

    result = mj.compare(models, data, noise, key=KEY, compression="none")
    half = {"x": dist.Uniform(0.0, 0.5)}
    new = result.with_priors({"cut": half, "tied": half})
    assert_right(new, "cut", truth(0.5, lambda x: 8 / 3), "reweighted")
    assert_right(new, "tied", truth(0.5, lambda x: 2 / (1 - x)), "reweighted")
    assert set(new.method.values()) == {"Reweighted"}
    new = result.with_priors({"cut": {"y": lambda p: dist.Uniform(p["x"], 1.0)}})
    assert_right(new, "cut", truth(1.0, lambda x: 1 / (1 - x)), "integrated again")


@pytest.mark.slow
def test_the_summaries_grow_for_a_posterior_that_has_moved():
    times = np.linspace(0, 1, 600)
    data, noise = np.random.default_rng(0).normal(3 * np.exp(-8 * times)), np.ones(600)
    model = mj.Model(decay(times=times).mean, {"rate": dist.Uniform(7.0, 9.0)})
    models = {"decay": model, "other": model}
    result = mj.compare(models, data, mj.DiagonalNoise(sigma=noise), key=KEY)
    new = result.with_priors(rate(1.0, 2.0))
    assert_right(new, "decay", decay_truth(data, 1.0, 1.0, 2.0, times), "integrated again")
    assert new.compression.size > result.compression.size
    assert new.log_evidence["other"] == pytest.approx(result.log_evidence["other"], abs=1e-10)
    assert new.information.gain["other"] == pytest.approx(result.information.gain["other"])
    assert new.fit.chi_squared == pytest.approx(result.fit.chi_squared)


@pytest.mark.slow
def test_each_row_of_a_batch_is_integrated_again():
    data = decay_data(50)
    result = mj.compare({"decay": decay(), "other": decay()}, data, unit_noise(), key=KEY)
    new = result.with_priors(rate(2.5, 9.0))
    assert_right(new, "decay", decay_truth(data, 1.0, 2.5, 9.0), "a batch keeps no samples")
    np.testing.assert_allclose(new.log_evidence["other"], result.log_evidence["other"], 1e-12)
    assert new.posterior("decay", 3)["rate"].min() >= 2.5


@pytest.mark.slow
@pytest.mark.calibration
def test_a_slow_code_confirms_a_reweighting_and_is_searched_anew_for_any_other_prior(tmp_path):
    code, data = slow_codes.Logged(), slow_codes.mock()
    result = mj.compare(code.model(cache=tmp_path), data, slow_codes.NOISE, key=KEY)

    def change(box, how):
        before, new = len(code.points), result.with_priors({"model": slow_codes.prior(box)})
        assert_right(new, "model", slow_codes.exact(data, box=box), how)
        assert new.calls == len(code.points) - before == new.emulation["model"].calls
        return new.calls

    assert change([(1.0, 3.0), (0.5, 2.0)], "reweighted") == 10
    change([(1.0, 3.0), (1.07, 2.0)], "few samples")
    fixed = result.with_priors({"model": {"u": 2.0}})
    values = stats.norm.logpdf(data, slow_codes.decay(2, np.linspace(0, 4, 4001)[:, None]), 0.1)
    assert_right(fixed, "model", special.logsumexp(values.sum(1), b=1 / 4000), "fixed")
    wider = [(0.0, 6.0), (-1.0, 4.0)]
    assert change(wider, "reaches beyond") > 10 >= change(wider, "reaches beyond")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", mj.Laplace()], ids=["emulated", "as it stands"])
def test_a_slow_code_that_has_changed_since_is_refused(method):
    code, options = slow_codes.Logged(), {"method": method, "compression": "none"}
    result = mj.compare(code.model(), slow_codes.mock(), slow_codes.NOISE, key=KEY, **options)
    assert result.with_priors({"model": {"u": dist.Uniform(1.0, 3.0)}}).reliable
    code.mean = lambda u, v: slow_codes.decay(u, v) * (1.01 if np.hypot(u - 2, v - 1) < 0.2 else 1)
    for ends in [(1.0, 3.0), (0.0, 5.0)]:
        with pytest.raises(ValueError, match="Since `compare` was called"):
            result.with_priors({"model": {"u": dist.Uniform(*ends)}})


@pytest.mark.slow
def test_a_reweighting_that_is_not_to_be_confirmed_makes_no_call_and_says_so():
    code, data, box = slow_codes.Logged(), slow_codes.mock(), [(1.0, 3.0), (0.5, 2.0)]
    result = mj.compare(code.model(confirm=False), data, slow_codes.NOISE, key=KEY)
    new = result.with_priors({"model": slow_codes.prior(box)})
    assert_right(new, "model", slow_codes.exact(data, box=box), "reweighted")
    assert len(code.points) == result.calls and new.calls == 0
    assert "Nothing was confirmed" in str(new) and "Nothing was confirmed" not in str(result)


@pytest.mark.slow
def test_a_slow_code_with_no_cache_starts_from_the_calls_it_has_made():
    code, data = slow_codes.Logged(), slow_codes.mock()
    model = code.model([(0.0, 4.0), (1.0, 4.0)], {"u": 3.5, "v": 1.5})
    result = mj.compare(model, data, slow_codes.NOISE, key=KEY)
    without_fiducial = [(1.0, 3.0), (1.0, 4.0)]
    new = result.with_priors({"model": slow_codes.prior(without_fiducial)})
    assert_right(new, "model", slow_codes.exact(data, box=without_fiducial), "reweighted")
    new = result.with_priors({"model": slow_codes.prior()})
    assert_right(new, "model", slow_codes.exact(data), "reaches beyond")
    assert new.emulation["model"].reused == result.calls
