import copy
import dataclasses
import json
import pickle
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import moped_jax as mj
from moped_jax.comparison import storage
from tests import slow_codes
from tests.comparison.released import calls as released
from tests.problems import TIMES, decay, decay_data, polynomials, unit_noise

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def curved():
    models = {"decay/1": decay(), "level": mj.Model(lambda p: 1 + 0 * TIMES, {})}
    return mj.compare(models, decay_data(), unit_noise(), key=KEY)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "result.npz"
    mj.compare(*polynomials()[:3], key=KEY).save(path)
    return path


def reloaded(result, folder, **options):
    result.save(folder / "result.npz", **options)
    return mj.load(folder / "result.npz")


def assert_same(one, other):
    assert str(one) == str(other) and one.to_latex() == other.to_latex()
    assert one.to_pandas().equals(other.to_pandas())
    plain = "names priors checked calls emulation versions doubts remarks reliable status method"
    for name in [*plain.split(), "log_evidence_error", "log_evidence_compressed"]:
        np.testing.assert_equal(getattr(one, name), getattr(other, name))
    for name in ("check", "fit", "information"):
        ours, theirs = getattr(one, name), getattr(other, name)
        np.testing.assert_equal(ours and vars(ours), theirs and vars(theirs))
    assert str(one) == str(other)


def assert_same_posterior(one, other):
    assert one.names == other.names
    for ours, theirs in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.mark.slow
def test_a_loaded_comparison_prints_and_answers_the_same_and_can_be_saved_again(curved, tmp_path):
    text = str(curved)
    loaded = reloaded(reloaded(curved, tmp_path), tmp_path)
    assert str(loaded) == text and loaded.versions["jax"] == jax.__version__
    assert_same(curved, loaded)
    for name in curved.names:
        assert_same_posterior(curved.posterior(name), loaded.posterior(name))
    np.testing.assert_array_equal(loaded.compression(TIMES), curved.compression(TIMES))


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_it_copies_and_pickles_though_its_means_are_lambdas(curved, clone):
    assert_same(curved, other := clone(curved))
    assert_same_posterior(curved.posterior("decay/1"), clone(other).posterior("decay/1"))


def test_float32_does_not_round_what_was_saved_in_float64(curved, tmp_path):
    curved.save(tmp_path / "result.npz")
    with jax.enable_x64(False):
        loaded = mj.load(tmp_path / "result.npz")
        assert loaded.log_evidence == curved.log_evidence
    assert_same_posterior(curved.posterior("decay/1"), loaded.posterior("decay/1"))


@pytest.mark.slow
def test_a_batch_keeps_its_shape_its_doubts_and_the_posteriors_asked_for(tmp_path):
    models, _, noise, _ = polynomials()
    data = np.random.default_rng(0).normal(size=(4, 5, 40))
    data[1, 2] *= 5
    with pytest.warns(mj.ReliabilityWarning, match="No model fits"):
        result = mj.compare(models, data, noise, key=KEY)
    loaded = reloaded(result, tmp_path, rows=[(1, 1), -1])
    assert_same(result, loaded)
    assert (
        np.argwhere(~loaded.reliable).tolist() == [[1, 2]] and "Not reliable" in loaded.to_latex()
    )
    assert_same_posterior(result.posterior("line", 6), loaded.posterior("line", (1, 1)))
    with pytest.raises(ValueError, match=r"needs the models.*rows=\[3\]"):
        loaded.posterior("line", 3)
    few = mj.compare(models, data[0], noise, key=KEY)
    assert_same_posterior(few.posterior("line", 4), reloaded(few, tmp_path).posterior("line", 4))


@pytest.mark.slow
def test_summaries_with_no_full_scale_still_have_none(tmp_path):
    models, data, noise, _ = polynomials()
    compression = mj.moped(models, noise).with_simulations(decay_data(200)).with_data(data)
    result = mj.compare(models, compression=compression, key=KEY)
    assert_same(result, loaded := reloaded(result, tmp_path))
    with pytest.raises(ValueError, match="they have no evidence"):
        _ = loaded.log_evidence


@pytest.mark.slow
def test_scores_are_not_saved_but_their_figures_are(tmp_path):
    result = mj.compare(decay(), decay_data(), unit_noise(), key=KEY, compression="score")
    assert_same(result, loaded := reloaded(result, tmp_path))
    with pytest.raises(ValueError, match="Scores are derivatives of the models"):
        _ = loaded.compression


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", mj.Laplace()], ids=["emulated", "as it stands"])
def test_saving_does_not_call_a_slow_code(method, tmp_path):
    code, options = slow_codes.Logged(), {"method": method, "compression": "none"}
    result = mj.compare(code.model(), slow_codes.mock(), slow_codes.NOISE, key=KEY, **options)
    calls, loaded = len(code.points), reloaded(result, tmp_path)
    assert len(code.points) == calls and str(loaded) == str(result)
    if method == "auto":
        assert_same(result, loaded)
    else:
        with pytest.raises(ValueError, match="saved only if it was read"):
            _ = loaded.information


def test_a_diagnostic_that_fails_does_not_stop_the_save(tmp_path, monkeypatch):
    monkeypatch.setattr("moped_jax.comparison.findings.measure_compression", lambda _: 1 / 0)
    result = mj.compare(*polynomials()[:3], key=KEY)
    loaded = reloaded(result, tmp_path)
    assert loaded.log_evidence == result.log_evidence
    with pytest.raises(ValueError, match="computing it raised ZeroDivisionError"):
        _ = loaded.check


def test_a_wrong_byte_anywhere_is_noticed_or_harmless(saved, tmp_path):
    whole, expected = saved.read_bytes(), pickle.dumps(mj.load(saved))
    rng, path, refused = np.random.default_rng(0), tmp_path / "damaged.npz", 0
    for place in [*rng.integers(len(whole), size=20), *rng.integers(-8000, 200, 80)]:
        damaged = bytearray(whole)
        damaged[place] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        try:
            assert pickle.dumps(mj.load(path)) == expected
        except ValueError as error:
            refused += "damaged" in str(error).replace(str(path), "")
    assert refused > 40


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header, arrays: header.update(version=3), "version 3.*Upgrade moped-jax"),
        (lambda header, arrays: header.update(format="moped-jax call"), "is a moped-jax call"),
        (lambda header, arrays: header["figures"].pop("check"), "damaged.*check"),
        (lambda header, arrays: arrays.pop("error/0"), "damaged.*error/0"),
        (lambda header, arrays: arrays.update({"error/0": np.ones(3)}), "damaged.*shape"),
    ],
)
def test_a_later_or_altered_file_is_refused(change, message, saved, tmp_path):
    arrays = dict(np.load(saved))
    change(header := json.loads(str(arrays.pop("header"))), arrays)
    np.savez(tmp_path / "other.npz", header=json.dumps(header), **arrays)
    with pytest.raises(ValueError, match=message):
        mj.load(tmp_path / "other.npz")


def test_the_fields_of_version_2_stand():
    """A file names them. To change one, raise the version, and go on reading the old names."""
    fields = {
        "Findings": "shape log_integral error status method invalid_share verdict data_doubts "
        "has_full_scale checked compression_note stride emulation calls versions prior_changes "
        "priors bounds shows_check posteriors lacking dimensions fits unconfirmed pictures objects "
        "models run",
        "BestFit": "parameters log_likelihood chi_squared prediction aic bic status",
        "Curves": "best band whitened",
        "Picture": "panels data sigma noise_draws is_counts curves covariates",
        "Objects": "labels label_names points faults reasons models chunks folder",
        "ForModel": "shapes free is_constrained chi_squared quantiles ends",
        "CompressionCheck": "size shift shift_error fisher_kept missed_fit",
        "EmulationReport": "calls reused failed checks miss correction error scanned unsearched "
        "exception repeated unconfirmed log_likelihood_miss has_predictions derived_miss",
        "GoodnessOfFit": "chi_squared degrees_of_freedom p_value poor too_low",
        "Information": "mean_log_likelihood mean_log_likelihood_error gain gain_error "
        "effective_parameters effective_parameters_error",
        "Posterior": "samples log_weights positions names sample_bounds",
        "Verdict": "unfit too_low sample",
    }
    for kind, names in fields.items():
        assert {f.name for f in dataclasses.fields(getattr(storage, kind))} == set(names.split())


@pytest.mark.slow
def test_the_priors_are_recorded_and_follow_a_change(tmp_path):
    first = released.compared(released.ONE)
    changed = first.with_priors({"slope": {"b": stats.norm(1, 2)}})
    assert first.priors == {"slope": {"b": "Normal(loc=0, scale=3.0)"}, "nothing": {}}
    assert reloaded(changed, tmp_path).priors["slope"] == {"b": "Normal(loc=1.0, scale=2.0)"}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::moped_jax.ReliabilityWarning")  # of the Laplace method
def test_bounds_fixed_values_and_constraints_outlive_the_models(tmp_path):
    prior = {"a": dist.Uniform(0, 2), "b": 0.5, "c": lambda p: dist.Uniform(-1, p["a"])}
    model = mj.Model(
        lambda p: p["a"] * TIMES + p["b"] * p["c"], prior, constraint=lambda p: p["c"] < 1
    )
    result = mj.compare(
        model, 0 * TIMES, unit_noise(), key=KEY, compression="none", method=mj.Laplace()
    )
    for own in result, reloaded(result, tmp_path), pickle.loads(pickle.dumps(result)):
        assert own.posterior("model").bounds == {"a": (0, 2), "c": (-1, np.inf)}
        assert own.priors["model"] == {
            "a": "Uniform(low=0, high=2)",
            "b": "fixed at 0.5",
            "c": "conditional: Uniform(low=-1, high=...)",
            "(constraint)": "cut by a constraint, and normalised again",
        }


@pytest.mark.parametrize("file", ["one.npz", "one.pickle", "batch.npz"])
def test_version_1_opens_whole_and_can_be_saved_again(file, tmp_path):
    path = Path(released.__file__).with_name(file)
    old = mj.load(path) if path.suffix == ".npz" else pickle.loads(path.read_bytes())
    data, index = (released.BATCH, 1) if file == "batch.npz" else (released.ONE, None)
    x, variance = released.X, released.SIGMA**2
    covariance = variance * np.eye(20) + released.WIDTH**2 * np.outer(x, x)
    truth = stats.multivariate_normal.logpdf(data, 0 * x, covariance)
    np.testing.assert_allclose(old.log_evidence["slope"], truth)
    slope = data @ x / (x @ x + variance / released.WIDTH**2)
    posterior = old.posterior("slope", index)
    assert posterior.mean()["b"] == pytest.approx(slope if index is None else slope[index])
    assert old.priors is None and posterior.bounds is None and old.versions["moped_jax"] == "0.1.0"
    assert_same(old, again := reloaded(old, tmp_path))
    assert_same_posterior(posterior, again.posterior("slope", index))


def test_a_posterior_that_was_pickled_without_bounds_is_still_a_pytree():
    old = pickle.loads(Path(released.__file__).with_name("posterior.pickle").read_bytes())
    halved = jax.tree.map(lambda x: x[:2], old)
    assert halved.bounds is None and halved["b"].tolist() == old["b"][:2].tolist()
