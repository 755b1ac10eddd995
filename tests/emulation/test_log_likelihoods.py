"""Slow codes that give ln L, alone or beside a vector, and derived parameters."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import moped_jax as mj
from benchmarks import slow
from benchmarks.gauntlet import PROGRAMS
from benchmarks.gauntlet.truths import average, log_normal
from tests.slow_codes import (
    BOX,
    KEY,
    NOISE,
    SIGMA,
    TRUE,
    Logged,
    assert_right,
    decay,
    exact,
    mock,
    prior,
)

DATA = mock()
BY_NAME = {program.name: program for program in PROGRAMS}


def alone(function, outer=lambda x: x):
    core = mj.external_mean(code := Logged(lambda u, v: [function(u, v)]), 1)
    return code, mj.LikelihoodModel(lambda p, _: outer(core(p)[0]), prior())


def log_likelihood(u, v):
    return log_normal(DATA, decay(u, v), SIGMA).sum(-1)


def term(u, v):
    return stats.gumbel_r.logpdf(u / (1 + v), 1.0, 0.2) - 100


def with_everything(derived=lambda u, v: u**2 * np.exp(v), **options):
    code = Logged(lambda u, v: np.r_[decay(u, v), term(u, v), derived(u, v)])
    core = mj.external_mean(code, 62, **options)
    extras = {"q": lambda p: core({"u": p["u"], "v": p["v"]})[61], "twice": lambda p: 2 * p["q"]}
    return code, mj.Model(
        lambda p: core(p)[:60], prior(), factor=lambda p: core(p)[60], derived=extras
    )


def exact_with_term(data=DATA, box=BOX):
    return average(
        lambda u, v: (log_normal(data, decay(u, v), SIGMA) + term(u, v) / 60).sum(-1), box
    ).value


def assert_derived(posterior):
    expected = posterior["u"] ** 2 * np.exp(posterior["v"])
    miss = posterior.weights @ (posterior["twice"] / 2 - expected) ** 2
    assert np.sqrt(miss) < 0.05 * posterior.std()["q"]


@pytest.mark.slow
def test_ln_l_alone_gives_the_evidence_and_reports_its_miss_in_ln_l():
    code, model = alone(lambda u, v: -2 * log_likelihood(u, v), lambda x: -x / 2)
    result = mj.compare(model, np.zeros(1), key=KEY)
    assert_right(result, exact(DATA))
    report = result.emulation["model"]
    assert 0 < report.log_likelihood_miss == report.miss < 0.1 and "in ln L" in str(report)
    assert result.calls == len(set(code.points)) < 150


@pytest.mark.slow
@pytest.mark.calibration
@pytest.mark.parametrize(
    ("name", "most"), [("gaussian-2", 60), ("gaussian-6", 250), ("curved", 200)]
)
def test_ln_l_alone_takes_few_calls(name, most, request):
    if name == "curved":
        request.getfixturevalue("shared_data")
    for calls, miss, _, _, is_reliable in slow.ours_from_ln_l(name, 2)["values"]:
        assert is_reliable and calls <= most and abs(miss) < 0.05


@pytest.mark.slow
@pytest.mark.calibration
@pytest.mark.parametrize(
    ("name", "seed"),
    [("ln_l_two_peaks-2", 3), ("ln_l_mirror", 0), ("ln_l_cut--inf", 0), ("ln_l_cut--1e+30", 1)],
)
def test_a_second_peak_or_a_region_without_likelihood_is_right(name, seed):
    """The first of these has a narrow peak that only a climb from a lead finds."""
    problem = BY_NAME[name].problem(seed)
    assert_right(mj.compare(problem.model, problem.data, key=seed), problem.truth().value)


@pytest.mark.slow
@pytest.mark.calibration
def test_a_likelihood_that_gives_no_sign_of_its_peaks_is_flagged():
    code, model = alone(lambda u, v: np.exp(log_likelihood(u, v) / 1e4), jnp.log)
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(mj.ReliabilityWarning, match="logarithm"),
    ):
        mj.compare(model, np.zeros(1), key=KEY)
    assert not code.points
    with pytest.warns(mj.ReliabilityWarning, match="modes"):
        result = mj.compare(
            alone(lambda u, v: max(log_likelihood(u, v), -50))[1], np.zeros(1), key=KEY
        )
    assert "cannot rule out" in str(result)


@pytest.mark.slow
def test_one_call_gives_a_vector_a_factor_and_a_derived_parameter(tmp_path):
    code, model = with_everything()
    result = mj.compare(model, DATA, NOISE, key=KEY)
    assert_right(result, exact_with_term())
    assert_derived(result.posterior("model"))
    assert result.calls == len(code.points) == len(set(code.points)) < 130
    assert result.fit.p_value > 0.05 and "sigma and by" in str(result.emulation["model"])
    best = result.best_fit("model")
    u, v = (best.parameters[name] for name in "uv")
    assert (
        best.log_likelihood == pytest.approx(log_likelihood(u, v) + term(u, v)) and not best.status
    )
    assert (
        best.parameters["q"] == pytest.approx(u**2 * np.exp(v))
        and len(code.points) == result.calls + 1
    )
    result.save(tmp_path / "result.npz")
    assert mj.load(tmp_path / "result.npz").emulation == result.emulation


@pytest.mark.slow
@pytest.mark.calibration
def test_other_priors_batches_studies_and_emulators_keep_the_factor_and_the_derived_parameters():
    code, model = with_everything()
    result = mj.compare(model, DATA, NOISE, key=KEY).with_priors(
        {"model": {"u": dist.Uniform(1, 3)}}
    )
    assert_right(result, exact_with_term(box=[(1, 3), BOX[1]]))
    assert_derived(result.posterior("model"))

    result = mj.compare(model, batch := mock(shape=(8,)), NOISE, key=KEY)
    assert np.all(result.reliable)
    assert result.log_evidence["model"][:2] == pytest.approx(
        [*map(exact_with_term, batch[:2])], abs=0.04
    )
    assert np.all(
        mj.study(model, "model", NOISE, realisations=32, key=KEY, parameters=TRUE).reliable
    )

    quick, before = mj.emulate(model, DATA, NOISE, key=KEY), len(code.points)
    found = mj.evidence(quick, DATA, NOISE, key=KEY)
    assert found.reliable and found.log_evidence == pytest.approx(exact_with_term(), abs=0.03)
    assert_derived(found.posterior)
    assert len(code.points) == before < 900
    with pytest.warns(mj.ReliabilityWarning, match="emulator"):
        mj.evidence(
            quick,
            decay(0.5, 3.5) + DATA - decay(**TRUE),
            mj.DiagonalNoise(sigma=np.full(60, 1e-3)),
            key=KEY,
        )


@pytest.mark.slow
@pytest.mark.calibration
def test_a_derived_parameter_that_cannot_be_emulated_gets_a_warning_and_spoils_no_evidence():
    model = with_everything(lambda u, v: np.sin(1e4 * u) if v < 1 else np.nan)[1]
    with pytest.warns(mj.ReliabilityWarning, match=r"derived parameters \['q', 'twice'\]"):
        assert_right(mj.compare(model, DATA, NOISE, key=KEY), exact_with_term())


@pytest.mark.slow
@pytest.mark.calibration
def test_the_factor_and_a_derived_parameter_may_each_have_a_code_of_their_own():
    terms = mj.external_mean(first := Logged(lambda u, v: [term(u, v)]), 1)
    other = mj.external_mean(second := Logged(lambda u, v: [u**2 * np.exp(v)]), 1)
    model = mj.Model(
        lambda p: p["u"] * jnp.exp(-p["v"] * np.linspace(0, 1, 60)),
        prior(),
        factor=lambda p: terms(p),
        derived={"q": lambda p: other({k: p[k] for k in "uv"})[0], "twice": lambda p: 2 * p["q"]},
    )
    assert_right(result := mj.compare(model, DATA, NOISE, key=KEY), exact_with_term())
    assert_derived(result.posterior("model"))
    assert result.calls == len(first.points) + len(second.points) < 300
