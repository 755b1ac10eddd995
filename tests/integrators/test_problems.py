"""One table of problems over every integrator. ``benchmarks/calibration.py`` runs all of it."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import moped_jax as mj
from benchmarks.gauntlet import geometry
from benchmarks.gauntlet.problem import Program
from moped_jax.backend.jaxns import import_jaxns
from tests.problems import NEED_DATA, PROBLEMS, decay, decay_data, decay_truth, linear, unit_noise

KEY = jax.random.key(0)
QUICK = {
    "auto": list(PROBLEMS),
    "SMC": ["curved", "modes", "ridge", "edge", "wide", "plateau", "linear 30"],
    "Nested": ["modes", "edge", "wide", "plateau", "linear 10"],
}
LONG = {
    "auto": ["flat", "wcdm"],
    "SMC": ["curved", "wide", "linear 30"],
    "Nested": ["wide", "linear 10"],
}


@pytest.mark.slow(cases=3)
@pytest.mark.parametrize(
    ("method", "name"),
    [
        pytest.param(method, name, marks=[pytest.mark.calibration] * (name in LONG[method]))
        for method, names in QUICK.items()
        for name in names
    ],
)
def test_the_error_is_true(method, name, request):
    if name in NEED_DATA:
        request.getfixturevalue("shared_data")
    problem, integrator = PROBLEMS[name](), method if method == "auto" else getattr(mj, method)()
    count = 3 if name in ("linear 10", "linear 30", "curved") else 10
    runs = [problem.solve(jax.random.key(i), method=integrator) for i in range(count)]
    estimates, errors, reliable = np.transpose(runs)
    # The references are given to four decimals, and the closed forms agree to rounding.
    pulls = (estimates - problem.truth) / np.hypot(errors, 3e-5 if name in NEED_DATA else 1e-9)
    assert reliable.all() and errors.max() < (0.02 if method == "auto" else 0.3)
    assert np.abs(pulls).max() < 4 and abs(pulls.mean()) < 4 / np.sqrt(count)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("method", [mj.Importance(), mj.SMC(), mj.Nested()], ids=type)
@pytest.mark.calibration
def test_the_error_is_calibrated_over_many_keys(method):
    problem = PROBLEMS["edge"]()
    runs = np.array([problem.solve(jax.random.key(i), method=method) for i in range(60)])
    pulls = (runs[:, 0] - problem.truth) / runs[:, 1]
    assert abs(pulls.mean()) < 0.5 and 0.6 < pulls.std() < 1.4


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.calibration
def test_nested_sampling_with_few_points_for_each_parameter_is_not_biased():
    problem, method = PROBLEMS["linear 10"](), mj.Nested(live_points=160)
    runs = np.array([problem.solve(jax.random.key(i), method=method) for i in range(150)])
    assert abs(np.mean((runs[:, 0] - problem.truth) / runs[:, 1])) < 0.3


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize("method", [mj.SMC(), mj.Nested()], ids=type)
def test_the_samplers_work_in_float32(method):
    with jax.enable_x64(False):
        problem = PROBLEMS["edge"]()
        runs = [
            mj.evidence(
                problem.model, problem.data, problem.noise, key=jax.random.key(i), method=method
            )
            for i in range(4)
        ]
    for run in runs:
        assert run.reliable and run.log_evidence.dtype == np.float32
        assert abs(run.log_evidence - problem.truth) < 4 * run.error < 0.6


@pytest.mark.slow
def test_numpyros_nested_sampler_gives_the_evidence():
    pytest.importorskip("jaxns")
    problem = PROBLEMS["edge"]()
    estimate, error, reliable = problem.solve(KEY, method=mj.NumPyroNested(live_points=500))
    assert reliable and abs(estimate - problem.truth) < 4 * error < 0.6


@pytest.mark.slow
@pytest.mark.calibration
def test_numpyros_nested_sampler_owns_up_to_many_parameters():
    pytest.importorskip("jaxns")
    with pytest.warns(mj.ReliabilityWarning, match="did not mix"):
        assert not linear(17).solve(KEY, method=mj.NumPyroNested(live_points=32))[2]


def test_without_the_extra_the_error_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro.contrib.nested_sampling", None)
    import_jaxns.cache_clear()
    with pytest.raises(ImportError, match=r"pip install 'moped-jax\[jaxns\]'"):
        mj.NumPyroNested()


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize("method", [mj.SMC(max_steps=2), mj.Nested(max_steps=2)], ids=type)
def test_running_out_of_steps_is_a_status(method):
    with pytest.warns(mj.ReliabilityWarning, match="ran out of steps"):
        assert not PROBLEMS["wide"]().solve(KEY, method=method)[2]


@pytest.mark.slow
def test_laplace_is_exact_for_a_gaussian_and_owns_up_elsewhere():
    problem = PROBLEMS["linear 10"]()
    estimate, error, reliable = problem.solve(KEY, method=mj.Laplace())
    assert reliable and abs(estimate - problem.truth) < 1e-8 and error < 1e-8
    for name in ("modes", "ridge"):
        with pytest.warns(mj.ReliabilityWarning, match="too far from a Gaussian"):
            assert not PROBLEMS[name]().solve(KEY, method=mj.Laplace())[2]


def test_linear_owns_up_to_a_nonlinear_mean_and_refuses_other_priors():
    with pytest.warns(mj.ReliabilityWarning, match="too far from a Gaussian"):
        assert not PROBLEMS["ridge"]().solve(KEY, method=mj.Linear())[2]
    with pytest.raises(ValueError, match="Normal or MultivariateNormal priors"):
        PROBLEMS["edge"]().solve(KEY, method=mj.Linear())


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize(
    "method",
    [mj.Importance(), mj.SMC(), pytest.param(mj.Nested(), marks=pytest.mark.calibration)],
    ids=type,
)
def test_a_batch_counts_nan_as_zero_likelihood_and_reports_its_share(method):
    defined = decay()
    model = mj.Model(
        lambda p: defined.mean(p) + 0 * jnp.sqrt(2.25 - p["rate"]), defined.prior, defined.fiducial
    )
    data = decay_data(5)
    result = mj.compare(model, data, unit_noise(), key=KEY, method=method, compression="none")
    misses = result.log_evidence["model"] - decay_truth(data, high=2.25) - np.log(0.5)
    assert np.all(np.abs(misses) < 4 * result.log_evidence_error["model"]) and result.reliable.all()
    assert result.invalid_share["model"] == pytest.approx(0.5, abs=0.01)


@pytest.mark.slow
@pytest.mark.calibration
def test_a_sampler_finds_a_narrow_mode_or_says_that_it_may_have_missed_one():
    def log_likelihood(p, data):
        broad = dist.Normal(-1.0, 0.5).log_prob(p["x"]).sum()
        # The narrow mode's tails lead a climb to it, but hold next to none of its mass.
        narrow = dist.MultivariateStudentT(1.0, jnp.full(3, 2.0), 1e-6 * jnp.eye(3)).log_prob(
            p["x"]
        )
        return jnp.logaddexp(broad, narrow + data[0])

    model = mj.LikelihoodModel(log_likelihood, {"x": dist.Uniform(-5, 5).expand([3])})
    alone = mj.evidence(model, [-1000], key=KEY, method=mj.SMC())
    assert alone.reliable and abs(alone.log_evidence - np.log(1e-3)) < 4 * alone.error
    with warnings.catch_warnings(action="ignore", category=mj.ReliabilityWarning):
        result = mj.evidence(model, [0], key=KEY, method=mj.SMC())
    is_right = abs(result.log_evidence - np.log(2e-3)) < 4 * result.error
    assert is_right or mj.Status.MODES_UNCERTAIN in mj.Status(int(result.status))


class Grid(mj.Integrator):
    def __call__(self, target, key):
        z = jnp.linspace(-6, 6, 601)[:, None]
        log_weights = jax.vmap(target.log_posterior)(z) + np.log(0.02)
        return target.evidence(jax.nn.logsumexp(log_weights), 0.0, z, log_weights)


def test_a_users_integrator_runs_batches_and_gives_no_false_gradient():
    data = decay_data(3)
    result = mj.compare(decay(), data, unit_noise(), key=KEY, method=Grid(), compression="none")
    np.testing.assert_allclose(result.log_evidence["model"], decay_truth(data), atol=1e-6)

    def log_evidence(data):
        return mj.evidence(decay(), data, unit_noise(), key=KEY, method=Grid()).log_evidence

    with pytest.raises(TypeError, match=r"Grid\(\) gives no gradient"):
        jax.grad(log_evidence)(data[0])


@pytest.mark.slow
@pytest.mark.calibration
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore::moped_jax.ReliabilityWarning")
def test_four_thin_bent_ridges_get_an_error_that_covers_their_ends():
    problem = Program(geometry.bent_ridges, 3, (4,)).problem(2)
    arguments, truth = (problem.model, problem.data, problem.noise), problem.truth().value
    result = mj.compare(*arguments, key=jax.random.key(2))
    assert abs(result.log_evidence["model"] - truth) < 3 * result.log_evidence_error["model"] < 0.15
    # One proposal of two dozen components lacks half of this evidence.
    assert not any(mj.evidence(*arguments, key=jax.random.key(k)).reliable for k in range(12))
