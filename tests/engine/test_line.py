import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import moped_jax as mj
from moped_jax.core.evidence import one_target
from moped_jax.engine.dice import Dice
from moped_jax.engine.evaluator import Evaluator
from moped_jax.engine.line import along_the_line
from moped_jax.engine.sampling import Samples


def two_peaks(p, y):
    """Each is a row of the data: its ln height, its place and its width. Beyond y[6] is a cliff."""
    peaks = y[:6].reshape(2, 3)
    value = jax.nn.logsumexp(peaks[:, 0] - 0.5 * ((p["x"] - peaks[:, 1]) / peaks[:, 2]) ** 2)
    return jnp.where(p["x"] < y[6], value, jnp.nan)


def exact(y):
    log_heights, places, widths = y[:6].reshape(2, 3).T
    spread = np.hypot(1, widths)
    kept = stats.norm.logcdf(y[6], places / spread**2, widths / spread)
    masses = np.log(widths * np.sqrt(2 * np.pi)) + stats.norm.logpdf(places, 0, spread)
    return special.logsumexp(log_heights + masses + kept)


MODEL = mj.LikelihoodModel(two_peaks, {"x": dist.Normal(0, 1)})
SERVED = {
    "one peak": [0, 0.3, 0.1, -99, 0, 1, 50],
    "as wide as the prior": [0, 0, 30, -99, 0, 1, 50],
    "a narrow rival": [0, 0.3, 0.1, 4, -1, 0.002, 50],
    "a cliff far away": [0, -1, 0.03, -1e4, 0, 1, 2],
}
LEFT = {
    "a peak between two points": [0, 0.3, 0.1, 8, -1, 3e-5, 50],
    "a spike on a peak": [0, 0.3, 0.01, 7, 0.305, 2e-6, 50],
    "a peak beyond the last point": [0, 0.3, 0.1, 50, 9, 0.3, 50],
    "a cliff in the posterior": [0, 0.3, 0.1, -99, 0, 1, 0.35],
}
ROWS = np.array([*SERVED.values(), *LEFT.values()], float)


@jax.jit
def scanned(target, rows):
    def one(row):
        model = Evaluator(dataclasses.replace(target, observed=row))
        return along_the_line(model, 8192, 0.01, Dice.of(jax.random.key(0), jnp))

    return jax.lax.map(one, rows)


def test_a_scan_serves_just_the_rows_that_it_resolves():
    progress, goes_on = scanned(one_target(MODEL, ROWS[0], None, None)[2], ROWS)
    assert goes_on.tolist() == [False] * len(SERVED) + [True] * len(LEFT)
    found = progress.best.figures.log_evidence[: len(SERVED)]
    np.testing.assert_allclose(found, list(map(exact, ROWS[: len(SERVED)])), atol=1e-3)
    np.testing.assert_allclose(progress.best.invalid_share[:4], [0, 0, 0, 0.0228], atol=5e-4)


def test_a_guess_on_a_spike_that_the_scan_cannot_see_is_followed_up():
    row = np.array([0, 0.3, 0.1, 16, -1, 1e-8, 50])
    for fiducial, is_seen in ({"x": 0.0}, False), ({"x": -1.0}, True):
        target = one_target(MODEL.with_fiducial(fiducial), row, None, None)[2]
        assert scanned(target, row[None])[1] == is_seen


@pytest.mark.slow
def test_a_traced_evidence_and_its_slope_are_right_whichever_way_a_row_goes():
    def of_row(row):
        result = mj.evidence(MODEL, row, key=jax.random.key(1))
        return result.log_evidence, result

    rows = ROWS[np.r_[:5, 7]]
    slopes, found = jax.jit(jax.vmap(jax.grad(of_row, has_aux=True)))(rows)
    assert found.reliable.all()
    np.testing.assert_allclose(found.log_evidence, list(map(exact, rows)), atol=0.01)
    step = 1e-6 * np.eye(7)[0]
    due = [(exact(row + step) - exact(row - step)) / 2e-6 for row in rows]
    np.testing.assert_allclose(slopes[:, 0], due, atol=0.005)
    np.testing.assert_allclose(found.posterior.mean()["x"][0], 0.3 / 1.01, atol=1e-4)
    np.testing.assert_allclose(found.posterior.std()["x"][0], 0.1 / 1.01**0.5, rtol=1e-3)
    shapes = [jax.tree.map(np.shape, x) for x in (of_row(rows[0])[1], found)]
    assert jax.tree.leaves(shapes[0].posterior.samples) == [8192]
    assert jax.tree.leaves(shapes[1].posterior.samples) == [len(rows), 8192]


def test_fewer_samples_along_a_line_keep_a_light_mode_and_the_moments():
    rng = np.random.default_rng(0)
    x = rng.permutation(np.r_[rng.normal(size=8000), rng.normal(20, 1, 192)])
    log_weights = np.where(x > 10, -8.0, 0) + rng.normal(0, 0.3, len(x))
    fewer = Samples(x[:, None], log_weights).thinned(1024, Dice.of(jax.random.key(0), np))
    for function, closeness in (lambda x: x, 1e-3), (np.square, 0.01), (lambda x: x > 10, 1e-6):
        mean = special.softmax(fewer.log_weights) @ function(fewer.positions[:, 0])
        assert mean == pytest.approx(special.softmax(log_weights) @ function(x), abs=closeness)
