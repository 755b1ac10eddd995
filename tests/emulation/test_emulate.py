"""``emulate``, and batches and studies of slow codes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import moped_jax as mj
from benchmarks.gauntlet.truths import log_normal
from tests.slow_codes import KEY, NOISE, SIGMA, TIMES, TRUE, Logged, decay, exact, mock, prior

pytestmark = pytest.mark.slow
DATA = mock()


def curved(u, v):
    return u * np.exp(-v * TIMES) + 0.3 * np.sin(2 * u * v * TIMES)


@pytest.fixture(scope="module")
def emulated():
    code = Logged(curved)
    model = mj.emulate(code.model(), mock(curved), NOISE, key=KEY)
    assert model.emulation.calls == len(code.points) < 200
    code.mean = None  # any later call would raise
    return model


def test_the_mean_is_right_where_it_is_valid_and_nan_elsewhere(emulated):
    assert np.linalg.norm(jax.jit(emulated.mean)(TRUE) - curved(**TRUE)) < 0.01 * SIGMA
    assert np.isnan(emulated.mean({"u": 3.9, "v": 3.9})).all()


def test_the_gradient_of_the_evidence_is_that_of_quadrature(emulated):
    data, step = mock(curved), 1e-3 * np.cos(3 * TIMES)
    gradient = jax.grad(lambda x: mj.evidence(emulated, x, NOISE, key=KEY).log_evidence)(data)
    expected = (exact(data + step, curved) - exact(data - step, curved)) / 2
    assert gradient @ step == pytest.approx(expected, abs=1e-3)


def test_a_batch_is_right_near_its_data_and_flagged_far_away(emulated):
    rows = mock(curved, (200,), seed=1)
    rows[-1] += curved(3.5, 3.0) - curved(**TRUE)
    with pytest.warns(mj.ReliabilityWarning, match="in 1 of 200.*emulate it anew"):
        result = mj.compare(emulated, rows, NOISE, key=KEY, compression="none")
    assert result.reliable[:-1].all() and result.status["model"][-1] & mj.Status.EMULATION
    misses = result.log_evidence["model"][:6] - [exact(row, curved) for row in rows[:6]]
    assert np.all(np.abs(misses) < 4 * result.log_evidence_error["model"][:6])


def test_its_error_follows_the_noise_that_it_is_used_with(emulated):
    quiet = mj.DiagonalNoise(sigma=np.full(60, SIGMA / 1e4))
    with pytest.warns(mj.ReliabilityWarning, match="emulator"):
        assert not mj.evidence(emulated, curved(**TRUE), quiet, key=KEY).reliable


def test_a_prior_that_reaches_where_it_never_looked_is_flagged_and_a_narrower_one_is_not(emulated):
    data, narrow = mock(curved), [(1.0, 3.0), (0.5, 2.0)]
    found = mj.evidence(mj.Model(emulated.mean, prior(narrow)), data, NOISE, key=KEY)
    assert found.reliable and abs(found.log_evidence - exact(data, curved, narrow)) < 0.02
    wider = mj.Model(emulated.mean, prior([(0.0, 4.0), (-2.0, 4.0)]))
    with pytest.warns(mj.ReliabilityWarning, match="anew for these data and priors"):
        assert not mj.evidence(wider, data, NOISE, key=KEY).reliable


@pytest.mark.calibration
def test_a_jax_mean_is_emulated_whole_and_keeps_its_fixed_values():
    def mean(p):
        return {"curve": p["u"] * jnp.exp(-p["v"] * TIMES) * p["gain"]}

    dear = mj.Model(mean, prior() | {"gain": 1.0})
    model = mj.emulate(dear, {"curve": DATA}, {"curve": NOISE}, key=KEY, max_calls=90)
    assert np.linalg.norm(model.mean(TRUE)["curve"] - decay(**TRUE)) < 0.01 * SIGMA
    assert model.emulation.calls <= 90
    with pytest.raises(ValueError, match="'gain' fixed at 1"):
        model.mean(TRUE | {"gain": 2.0})


@pytest.mark.calibration
def test_a_study_is_emulated_and_resumes_but_not_for_another_code(tmp_path):
    def run(code, count, **options):
        options |= {"parameters": TRUE, "checkpoint": tmp_path / "study", "compression": "none"}
        return mj.study(code.model(), "model", NOISE, realisations=count, key=KEY, **options)

    first, longer = run(code := Logged(), 1000), run(Logged(), 2000)
    assert first.calls == len(set(code.points)) < 150 and longer.reliable.all()
    np.testing.assert_array_equal(first.log_evidence["model"], longer.log_evidence["model"][:1000])
    # Over noise, ln Z has the mean that it has for no noise, less a half for each spare point.
    expected = exact(decay(**TRUE)) - (60 - 2) / 2
    assert abs(longer.log_evidence["model"].mean() - expected) < 4 * np.sqrt(29 / 2000)
    with pytest.raises(ValueError, match="other likelihoods"):
        run(Logged(lambda u, v: decay(u, v) + (u - 2) * 1e-3), 2000)
    # This one is the same at the truth, and in all but a small part of the prior.
    with pytest.raises(ValueError, match="other likelihoods"):
        run(Logged(lambda u, v: decay(u, v) + (0 < np.hypot(u - 2, v - 1) < 0.2) * 1e-5), 2000)


def test_a_study_that_was_begun_on_the_real_code_goes_on_with_it(tmp_path, monkeypatch):
    model = mj.Model(mj.external_mean(Logged(), 60), TRUE)
    options = {"key": KEY, "checkpoint": tmp_path, "compression": "none", "chunk_size": 8}
    with monkeypatch.context() as patch:
        patch.setattr("moped_jax.studies.study.is_unemulated", lambda folder: True)
        mj.study(model, "model", NOISE, realisations=8, **options)
    resumed = mj.study(model, "model", NOISE, realisations=16, **options)
    assert resumed.calls is None
    assert np.all(resumed.log_evidence["model"] < 60 * log_normal(0, 0, SIGMA))


@pytest.mark.calibration
def test_a_truth_that_is_drawn_from_its_prior_is_emulated_over_all_of_it():
    code, box = Logged(), [(1.8, 2.2), (0.8, 1.2)]
    options = {"realisations": 100, "key": KEY, "compression": "none"}
    slow = mj.study(code.model(box), "model", NOISE, **options)
    plain = mj.Model(lambda p: p["u"] * jnp.exp(-p["v"] * TIMES), prior(box))
    quick = mj.study(plain, "model", NOISE, **options)
    np.testing.assert_allclose(slow.log_evidence["model"], quick.log_evidence["model"], atol=0.1)
    assert slow.reliable.all() and slow.calls == len(set(code.points)) < 200
