import jax
import numpy as np
import pytest
from scipy import special, stats

from moped_jax.engine.chains.fitting import fit_frame
from moped_jax.engine.chains.frame import Frame


def shortfall(frame, z, log_density):
    """The Kullback-Leibler divergence of the frame's normal from a density, at draws from that."""
    u = frame.inverse(z)
    return np.mean(log_density - stats.norm.logpdf(u).sum(-1) + frame(u)[1])


def funnel(rng, count):
    """Forty effects that the data fix, in units of a scale that they do not."""
    h, means = rng.normal(0, 0.15, (16, count, 1)), np.linspace(-2, 2, 40)
    e = rng.normal(size=(16, count, 40))
    z, pulls = (means + 0.05 * e) * np.exp(-h), -e * np.exp(h) / 0.05
    slopes = np.dstack([-h / 0.15**2 + (pulls * z + 1).sum(-1, keepdims=True), pulls])
    log_density = stats.norm.logpdf(h[..., 0], 0, 0.15) + (stats.norm.logpdf(e) + h).sum(-1)
    return np.dstack([h, z]), slopes, log_density - 40 * np.log(0.05)


def test_a_gaussian_is_fitted_exactly_from_draws_that_could_not_give_its_covariance():
    rng = np.random.default_rng(0)
    root = np.linalg.qr(rng.normal(size=(100, 100)))[0] * np.geomspace(1e-3, 1, 100)
    u, fresh = rng.normal(size=(2, 16, 16, 100))
    frame = fit_frame(3 + u @ root.T, -u @ np.linalg.inv(root), np.zeros(100, bool), False)
    frame = frame._replace(offset=frame.margins.inverse(np.full(100, 3.0)))
    log_density = stats.norm.logpdf(fresh).sum(-1) - np.linalg.slogdet(root)[1]
    assert abs(shortfall(frame, 3 + fresh @ root.T, log_density)) < 0.01


def test_effects_follow_their_scale_which_opens_the_funnel():
    rng, free = np.random.default_rng(1), np.zeros(41, bool)
    (z, slopes, _), (fresh, _, log_density) = funnel(rng, 128), funnel(rng, 128)
    following, linear = (fit_frame(z, slopes, free, is_together) for is_together in (True, False))
    assert following.following.picks[0, 0] == 1
    assert shortfall(following, fresh, log_density) < 0.4 < shortfall(linear, fresh, log_density)


@pytest.mark.parametrize("seed", range(4))
def test_a_ridge_that_levels_off_is_straightened_along_the_coordinate_that_leads_it(seed):
    """One parameter is inversely proportional to a bounded one, as in weak lensing."""
    u = np.random.default_rng(seed).normal(size=(2, 16, 64, 20))
    matter, z, slopes = 0.2 + special.ndtr(u[..., 0]), u.copy(), -u
    z[..., 1], slopes[..., 1] = 0.2 / matter + 0.02 * u[..., 1], -u[..., 1] / 0.02
    slopes[..., 0] += slopes[..., 1] * 0.2 * stats.norm.pdf(u[..., 0]) / matter**2
    frames = [fit_frame(z[0], slopes[0], np.arange(20) == 0, own) for own in (True, False)]
    log_density = stats.norm.logpdf(u[1]).sum(-1) - np.log(0.02)
    following, linear = (shortfall(frame, z[1], log_density) for frame in frames)
    assert frames[0].following.picks[0, 0] == 1
    assert following < linear / 3


def test_skewed_coordinates_are_straightened():
    z, fresh = np.log(np.random.default_rng(2).gamma(3, size=(2, 16, 256, 60)))
    frames = (fit_frame(z, 3 - np.exp(z), np.zeros(60, bool), own) for own in (True, False))
    log_density = stats.loggamma(3).logpdf(fresh).sum(-1)
    skewed, linear = (shortfall(frame, fresh, log_density) for frame in frames)
    assert skewed < linear / 3


def test_a_ridge_that_is_straight_between_uniform_bounds_is_fitted_in_the_quantiles():
    root = np.array([[0.02, 0], [0.02, 1e-5]])
    u = np.random.default_rng(3).normal(size=(16, 64, 2))
    z = special.ndtri([0.2, 0.7] + u @ root.T)
    slopes = -u @ np.linalg.inv(root) * stats.norm.pdf(z) - z
    log_density = (stats.norm.logpdf(u) + stats.norm.logpdf(z)).sum(-1) - np.log(2e-7)
    bounded, plain = (fit_frame(z, slopes, np.full(2, own), False) for own in (True, False))
    assert abs(shortfall(bounded, z, log_density)) < 0.01 < 1 < shortfall(plain, z, log_density)


def test_the_volumes_slopes_and_inverses_of_the_layers_are_those_of_their_maps():
    rng, plain = np.random.default_rng(4), Frame.plain(4)
    is_easy, picks = np.arange(4) > 1, np.eye(4, 6) * (np.arange(6) < 2)
    growth, shifts = (0.1 * rng.normal(size=x.shape) * is_easy for x in plain.following[1:])
    margins = np.full(4, 0.4), np.full(4, 0.05), np.linspace(-0.8, 0.8, 4), np.arange(4) % 2 > 0
    x, slopes = np.array([0.5, 7.0, -1.0, 0.3]), rng.normal(size=4)
    for layer in (plain.following._make([picks, growth, shifts]), plain.margins._make(margins)):
        z, log_volume = layer(x)
        jacobian, tilt = jax.jit(jax.jacfwd(layer))(x)
        assert log_volume == pytest.approx(np.linalg.slogdet(jacobian)[1])
        np.testing.assert_allclose(layer.pulled_back(z, slopes), [x, slopes @ jacobian + tilt])
