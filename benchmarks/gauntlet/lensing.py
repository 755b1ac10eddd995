"""A mean like that of weak lensing: 40 spectra of 25 points, between pairs of 15 bins.

Five parameters are hard. Each bin also has a calibration, a shift in redshift and an additive term.
"""

import numpy as np
from scipy import special, stats

from benchmarks.gauntlet.truths import Truth

BOUNDS = np.array([[0.1, 0.6], [0.5, 1.2], [0.8, 1.2], [-2, -0.3], [-3, 3]])
"""Of the matter, clumping, tilt, equation of state and alignment."""
_FIRST, _SECOND = np.divmod(np.arange(40) * 37 % 225, 15)
_SCALE = np.linspace(-1, 1, 25)


def _shapes(xp, hard):
    """Every spectrum is a sum of these two."""
    matter, tilt = hard[..., 0, None], hard[..., 2, None]
    power = xp.exp((tilt - 1 + 0.2 * (matter - 0.3)) * _SCALE - 0.3 * _SCALE**2)
    return xp.stack([power, _SCALE + 0 * power], -2)


def _amounts(xp, hard, nuisance):
    """Of the first shape in each spectrum, and then of the second."""
    matter, clumping, _, state, alignment = (hard[..., i, None] for i in range(5))
    gain, shift, offset = (nuisance[..., 15 * i : 15 * i + 15] for i in range(3))
    redshift = np.linspace(0.3, 1.7, 15) + 0.02 * shift
    growth = redshift ** (0.8 - 0.1 * (state + 1)) * (1 + redshift) ** (0.3 - matter)
    kernel = (1 + 0.02 * gain) * (growth - 0.03 * alignment / (0.5 + redshift))
    power = 12 * clumping**2 * matter / 0.3 * kernel[..., _FIRST] * kernel[..., _SECOND]
    return xp.concatenate([power, 0.1 * (offset[..., _FIRST] + offset[..., _SECOND])], -1)


def mean(xp, hard, nuisance):
    return (_amounts(xp, hard, nuisance).reshape(2, 40).T @ _shapes(xp, hard)).ravel()


def _without_nuisances(hard, y, precision, rng):
    """The log of an unbiased estimate of each row's mean exp(-chi^2 / 2) over the nuisances.

    Given the hard parameters they are all but Gaussian, so a few draws about their peak will do.
    """
    shapes, weighted = _shapes(np, hard), (precision @ y).reshape(40, 25)
    blocks = precision.reshape(40, 25, 40, 25)
    pairs = np.einsum("nas,nbt->nabst", shapes, shapes)
    gram = np.tensordot(pairs, blocks, ((3, 4), (1, 3))).swapaxes(2, 3).reshape(-1, 80, 80)
    overlap, hard = (shapes @ weighted.T).reshape(-1, 1, 80), hard[:, None]
    peak = np.zeros((len(hard), 1, 45))
    for _ in range(3):  # of Gauss and Newton's steps
        amounts = _amounts(np, hard, peak)
        slopes = (_amounts(np, hard, peak + 1e-5 * np.eye(45)) - amounts) / 1e-5
        fisher = slopes @ gram @ slopes.mT + np.eye(45)
        peak = peak + np.linalg.solve(fisher, slopes @ (overlap - amounts @ gram).mT - peak.mT).mT
    root, normals = np.linalg.cholesky(fisher), rng.normal(size=(len(hard), 8, 45))
    draws = peak + np.linalg.solve(root.mT, normals.mT).mT
    amounts = _amounts(np, hard, draws)
    squares = y @ precision @ y + np.sum(amounts * (amounts @ gram - 2 * overlap), -1)
    squares += np.sum(draws**2 - normals**2, -1)
    return special.logsumexp(-squares / 2, 1) - np.log(8 * root.diagonal(0, 1, 2).prod(1))


def truth(y, covariance, count=4096):
    """Each of 10 rounds weighs ``count`` quasi-random values of the hard parameters.

    The matter, state and alignment are spread over all of their prior, so no end of the ridge is
    missed. The tilt and ln(clumping^2 x matter) follow Student's t about a quadratic in those
    three. The first four rounds refit that, and the scatter of the others is the error.
    """
    precision, (low, high), rng = np.linalg.inv(covariance), BOUNDS.T, np.random.default_rng(0)
    fit, root, values = np.pad([[0, 0.96]], [(0, 6), (0, 0)]), np.diag([0.1, 0.05]), []
    for seed in range(10):
        cube = stats.qmc.Sobol(5, rng=seed).random(count) + 2.0**-31
        hard, offsets = low + (high - low) * cube, stats.t.ppf(cube[:, 1:3], 5)
        wide = cube[:, [0, 3, 4]] - 0.5
        terms = np.c_[np.ones(count), wide, wide**2]
        narrow = terms @ fit + offsets @ root.T
        hard[:, 1] = 0.8 * np.sqrt(np.exp(narrow[:, 0]) * 0.3 / hard[:, 0])
        hard[:, 2] = narrow[:, 1]
        is_inside, log_weights = ((low < hard) & (hard < high)).all(1), np.full(count, -np.inf)
        log_weights[is_inside] = np.concatenate(
            [_without_nuisances(x, y, precision, rng) for x in np.array_split(hard[is_inside], 32)]
        )
        log_weights += np.log(hard[:, 1] / 2 * np.linalg.det(root) / (high - low)[1:3].prod())
        log_weights -= stats.t.logpdf(offsets, 5).sum(1)
        values.append(special.logsumexp(log_weights) - np.log(count))
        if seed < 4:
            weights = special.softmax(log_weights)
            roots = np.sqrt(weights)[:, None]
            fit = np.linalg.lstsq(roots * terms, roots * narrow)[0]
            root = np.linalg.cholesky(1.3 * np.cov((narrow - terms @ fit).T, aweights=weights))
    constant = -np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    return Truth(special.logsumexp(values[4:]) - np.log(6) + constant, stats.sem(values[4:]))
