import jax
import numpy as np
import pytest
from scipy import integrate, stats

import moped_jax as mj
from tests.problems import TIMES, decay, decay_data, linear_model, unit_noise

KEY = jax.random.key(0)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.calibration
def test_intervals_from_200_simulations_of_1000_points_have_their_coverage():
    rng, points = np.random.default_rng(0), 1000
    design = np.vander(np.linspace(-1, 1, points), 3)
    model = linear_model(design, sd=100.0)
    # The weights know neither the size of the true noise nor its correlation.
    rough = mj.moped(model, mj.DiagonalNoise(sigma=np.ones(points)))
    modes = np.cos(np.outer(np.arange(1, 6), np.linspace(0, np.pi, points)))
    inside = []
    for trial in range(300):
        noise = 2 * rng.normal(size=(201, points)) + rng.normal(size=(201, 5)) @ modes
        truth = rng.normal(size=3)
        compression = rough.with_simulations(noise[1:])
        result = mj.evidence(
            model, design @ truth + noise[0], key=jax.random.key(trial), compression=compression
        )
        below = result.posterior.weights @ (result.posterior["x"] < truth)
        inside.append([abs(below[0] - 0.5) < 0.34, abs(below[1] - 0.5) < 0.475])
    assert result.scale == "summaries"
    for rate, nominal in zip(np.mean(inside, 0), (0.68, 0.95), strict=True):
        assert abs(rate - nominal) < 3 * np.sqrt(nominal * (1 - nominal) / 300)


def student_evidence(data, simulations, project=lambda x: x):
    count, size = project(simulations).shape
    scale = np.atleast_2d(np.cov(project(simulations).T)) * (count - 1) / (count - size)
    student = stats.multivariate_t(np.zeros(size), scale, df=count - size)
    density = integrate.quad(
        lambda r: student.pdf(project(data - 3 * np.exp(-r * TIMES))), 0.5, 4, epsabs=0
    )
    return np.log(density[0] / 3.5)


@pytest.mark.slow
def test_the_sellentin_heavens_evidence_is_that_of_a_student_distribution():
    data, simulations = decay_data(), np.random.default_rng(3).normal(size=(60, 40))
    result = mj.compare(decay(), data, mj.EstimatedNoise(simulations), key=KEY)
    assert result.log_evidence["model"] == pytest.approx(
        student_evidence(data, simulations), abs=0.01
    )
    assert "does not compress" in str(result)


@pytest.mark.slow
def test_summaries_from_few_simulations_have_a_student_evidence_and_no_full_scale(tmp_path):
    data, simulations = decay_data(), np.random.default_rng(3).normal(size=(8, 40))
    mj.moped(decay(), unit_noise()).with_simulations(simulations).save(tmp_path / "c")
    result = mj.compare(decay(), data, key=KEY, compression=mj.load(tmp_path / "c"))
    slope = (-3 * TIMES * np.exp(-2 * TIMES))[:, None]
    truth = student_evidence(data, simulations, lambda x: x @ slope)
    assert result.log_evidence_compressed["model"] == pytest.approx(truth, abs=0.01)
    assert not result.has_full_scale
    with pytest.raises(ValueError, match="`noise` would be ignored"):
        mj.compare(decay(), data, unit_noise(), key=KEY, compression=mj.load(tmp_path / "c"))


def test_too_few_simulations_are_refused():
    with pytest.raises(ValueError, match="simulations"):
        mj.moped(decay(), unit_noise()).with_simulations(np.ones((1, 40)))
