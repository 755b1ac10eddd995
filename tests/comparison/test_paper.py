"""The paper's two studies, against quadrature."""

import jax
import numpy as np
import pytest

import moped_jax as mj
from moped_jax.examples import pantheon, supernovae, toy
from tests.problems import PANTHEON, case, pantheon_set

KEY = jax.random.key(0)
POSTERIORS = {
    "flat": {"Omega_m": (0.3312, 0.0182), "h": (0.73239, 0.00234)},
    "curved": {
        "Omega_m": (0.2972, 0.0542),
        "Omega_Lambda": (0.6159, 0.0807),
        "h": (0.7313, 0.00283),
    },
}


@pytest.mark.slow(cases=1)
@pytest.mark.parametrize(
    "compression",
    ["auto", "moped", pytest.param("none", marks=[pytest.mark.slow, pytest.mark.optimised])],
)
def test_pantheon_evidences_and_posteriors_match_the_reference(shared_data, compression):
    models, data, noise = pantheon_set()
    pair = {name: models[name] for name in POSTERIORS}
    result = mj.compare(pair, data, noise, key=KEY, compression=compression)
    assert result.reliable and result.checked == (compression != "moped")
    for name, compressed in (("flat", -24.6700), ("curved", -25.5855)):
        assert result.log_evidence[name] == pytest.approx(PANTHEON[name], abs=0.01)
        assert result.log_evidence_compressed[name] == pytest.approx(compressed, abs=0.01)
        posterior = result.posterior(name)
        for parameter, (mean, sd) in POSTERIORS[name].items():
            assert posterior.mean()[parameter] == pytest.approx(mean, abs=0.05 * sd)
            assert posterior.std()[parameter] == pytest.approx(sd, rel=0.05)


@pytest.mark.slow(cases=1)
@pytest.mark.optimised
@pytest.mark.parametrize("compression", ["moped", "none"])
def test_the_toy_matches_quadrature_over_the_reference_rows(shared_data, compression):
    rows = case("toy_realisations")
    result = mj.compare(toy.models(), rows[:, :20], toy.noise(), key=KEY, compression=compression)
    ours = result.log_evidence if compression == "none" else result.log_evidence_compressed
    truths = rows[:, 20:22] if compression == "none" else rows[:, 22:]
    misses = np.stack([ours["sine"], ours["quadratic"]], 1) - truths
    assert np.sqrt(np.mean(misses**2, 0)).max() < 0.02 and np.abs(misses).max() < 0.1
    assert result.reliable.all()


@pytest.mark.slow
@pytest.mark.calibration
@pytest.mark.optimised
def test_compression_narrows_the_evidence_but_not_the_bayes_factor():
    study = mj.study(
        toy.models(), "sine", toy.noise(), realisations=50000, key=KEY, parameters=toy.TRUTH
    )
    for name in study.names:
        assert study.log_evidence_compressed[name].std() < 0.4 * study.log_evidence[name].std()
    full, compressed = (study.log_bayes_factor(*study.names, compressed=c) for c in (False, True))
    assert compressed.std() == pytest.approx(full.std(), rel=0.02)
    assert study.reliable.all()


@pytest.mark.slow
@pytest.mark.calibration
def test_float32_gives_the_bayes_factors(shared_data):
    release, rows = pantheon.load(shared_data / "pantheon_plus"), case("toy_realisations")
    with jax.enable_x64(False):
        models = supernovae.models(release.redshift)
        pair, noise = {name: models[name] for name in POSTERIORS}, mj.DenseNoise(release.covariance)
        result = mj.compare(pair, release.distance_modulus, noise, key=KEY)
        batch = mj.compare(toy.models(), rows[:, :20], toy.noise(), key=KEY)
        assert result.posterior("flat")["h"].dtype == np.float32 and result.compression.size == 4
    assert result.reliable and batch.reliable.all()
    assert result.log_bayes_factor("curved", "flat") == pytest.approx(-0.9209, abs=0.03)
    truth = rows[:, 20] - rows[:, 21]
    np.testing.assert_allclose(batch.log_bayes_factor("sine", "quadratic"), truth, atol=0.03)
