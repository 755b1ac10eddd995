"""Ways to a true ln Z and its error, in NumPy and SciPy alone."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats
from scipy.special import logsumexp


class Truth(NamedTuple):
    value: float
    error: float = 0.0

    def plus(self, constant):
        return Truth(self.value + constant, self.error)


def product(factors):
    values, errors = np.transpose(list(factors))
    return Truth(values.sum(), np.linalg.norm(errors))


def log_normal(x, mean=0.0, sigma=1.0):
    return -0.5 * ((x - mean) / sigma) ** 2 - np.log(np.sqrt(2 * np.pi) * sigma)


def log_normal_mass(low, high):
    """The log of a standard normal's mass between two points, true far into either tail."""
    ends = np.sort(np.where(low > 0, -1, 1) * np.array([low, high]), 0)
    lower, upper = special.log_ndtr(ends)
    return upper + np.log1p(-np.exp(lower - upper))


def log_linear(design, data):
    """ln Z of ``data = design @ amplitudes + noise``, where both of those are standard normal."""
    gram = design.mT @ design + np.eye(design.shape[-1])
    match = data @ design
    fitted = np.linalg.solve(gram, match[..., None])[..., 0]
    return log_normal(data).sum() + ((match * fitted).sum(-1) - np.linalg.slogdet(gram)[1]) / 2


def average(log_function, bounds, cells=None):
    """The log of a function's mean over a box of one or two dimensions. NaN counts as zero.

    ``log_function`` takes a column ``(m, 1)`` for each coordinate and returns ``m`` values. The
    error is the difference between two adaptive grids that share no inner edge.
    """
    cells = cells or {1: 400, 2: 30}[len(bounds)]
    low, width = np.array(bounds, float)[:, 0], np.ptp(bounds, axis=1)

    def in_unit_box(points):
        parts = np.array_split(low + width * points, 1 + len(points) // 500)
        values = np.concatenate([np.ravel(log_function(*part.T[..., None])) for part in parts])
        return np.where(np.isnan(values), -np.inf, values)

    with np.errstate(all="ignore"):
        first, second = (_subdivide(in_unit_box, len(bounds), n) for n in (cells, cells + 1))
    return Truth((first + second) / 2, abs(first - second))


def integral(log_function, bounds, cells=None):
    return average(log_function, bounds, cells).plus(np.log(np.ptp(bounds, axis=1)).sum())


def normal_average(log_function, mean=0.0, sigma=1.0):
    """The log of a function's mean under a normal prior in one dimension."""

    def log_weighted(z):
        return np.ravel(log_function(mean + sigma * z)) + log_normal(z[:, 0])

    return integral(log_weighted, [(-9, 9)])


def around_the_peak(log_function, dimension, count):
    """The log of the integral of a function with one peak, which is not far from the origin.

    ``log_function`` takes points as rows. Each of 12 rounds draws ``count`` quasi-random ones from
    Student's t. The first four refit that, and the scatter of the others is the error.
    """
    steps = 1e-4 * np.eye(dimension)

    def slope(point):
        return (log_function(point - steps) - log_function(point + steps)) / 2e-4

    with np.errstate(all="ignore"):
        centre = optimize.minimize(lambda x: -log_function(x[None])[0], 0 * steps[0], jac=slope).x
    shape = np.linalg.inv([(slope(centre + h) - slope(centre - h)) / 2e-3 for h in 10 * steps])
    shape, freedom, values = (shape + shape.T) / 2, max(5, dimension // 2), []
    for seed in range(12):
        cube = stats.qmc.Sobol(dimension + 1, rng=seed).random(count) + 2.0**-31
        z = special.ndtri(cube[:, 1:]) * np.sqrt(freedom / special.chdtri(freedom, cube[:, :1]))
        points = centre + z @ np.linalg.cholesky(shape).T
        log_weights = np.concatenate([log_function(own) for own in np.split(points, 16)])
        log_weights -= stats.multivariate_t(centre, shape, freedom).logpdf(points)
        values.append(logsumexp(log_weights) - np.log(count))
        if seed < 4:
            weights = special.softmax(log_weights)
            centre = weights @ points
            trust = 1 / (1 + dimension**2 / 2 * weights @ weights)  # as it has so many entries
            shape = shape + trust * (np.cov(points.T, aweights=weights) - shape)
    return Truth(logsumexp(values[4:]) - np.log(8), stats.sem(values[4:]))


def _lattice(axis, dimensions):
    return np.array(list(itertools.product(axis, repeat=dimensions)))


def _gauss(order):
    nodes, weights = special.roots_legendre(order)
    return (nodes + 1) / 2, weights / 2


def _subdivide(log_function, dimensions, cells):
    """Halve each cell where two Gauss rules differ, or whose slope could hide a peak."""
    corners, side, settled = _lattice(np.arange(cells) / cells, dimensions), 1 / cells, -np.inf
    for _ in range(16):
        masses = []
        for nodes, weights in (_gauss(2), _gauss(3)):
            points = corners[:, None] + side * _lattice(nodes, dimensions)
            values = log_function(points.reshape(-1, dimensions)).reshape(len(corners), -1)
            values += dimensions * np.log(side)
            masses.append(logsumexp(values + np.log(_lattice(weights, dimensions)).sum(1), 1))
        total = np.logaddexp(settled, logsumexp(masses[1]))
        gap = np.abs(np.exp(masses[0] - total) - np.exp(masses[1] - total))
        top = values.max(1)
        spread = top - np.where(np.isfinite(values), values, np.inf).min(1)
        split = (gap > 1e-6) | ((spread > 6) & (top + spread / 2 > total - 12))
        if not split.any():
            break
        settled, side = np.logaddexp(settled, logsumexp(masses[1][~split])), side / 2
        corners = corners[split, None] + side * _lattice([0, 1], dimensions)
        corners = corners.reshape(-1, dimensions)
    return total


def components_on_a_grid(template, data, scales, log_priors=None):
    """ln Z of two or three components ``amplitude * template(u)`` in standard normal noise.

    Each amplitude is normal with its own scale, and integrates in closed form. Each ``u`` lies in
    (0, 1), uniformly unless ``log_priors(u)`` gives a row for each component. The grid covers all
    of the prior, so nothing is assumed about the modes.
    """
    values = []
    for order in (400, 500) if len(scales) == 2 else (230, 280):
        nodes, weights = _gauss(order)
        shapes = template(nodes[:, None])
        rows = log_priors(nodes) if log_priors else np.zeros((len(scales), 1))
        values.append(_eliminate(shapes @ shapes.T, shapes @ data, scales, rows + np.log(weights)))
    return Truth(values[1] + log_normal(data).sum(), abs(values[1] - values[0]))


def _eliminate(gram, match, scales, log_weights):
    """Integrate over the first amplitude at each node, which leaves a problem of the same form."""

    def gain(pivot, match, scale):
        return (match**2 / pivot - np.log(pivot * scale**2)) / 2

    pivots = np.diag(gram) + scales[0] ** -2
    first, ratios = log_weights[0] + gain(pivots, match, scales[0]), gram / pivots[:, None]
    matches = match - ratios * match[:, None]
    if len(scales) == 2:
        second = gain(np.diag(gram) + scales[1] ** -2 - ratios * gram, matches, scales[1])
        terms = first[:, None] + second + log_weights[1]
        return terms.max() + np.log(np.exp(terms - terms.max()).sum())
    rest = [
        _eliminate(gram - np.outer(ratio, row), left, scales[1:], log_weights[1:])
        for ratio, row, left in zip(ratios, gram, matches, strict=True)
    ]
    return logsumexp(first + rest)


def one_ordering(component, data, true, log_prior):
    """ln Z of strong, separate components in standard normal noise, from one of their orderings.

    ``true`` has a row for each kind of parameter, with positions first, and a column for each
    component. ``component(*rows)`` gives the components' curves. The likelihood is the same for
    every ordering, so ``log_prior(*rows)`` must be the prior summed over them.
    """

    def rows(flat):
        return np.moveaxis(flat.reshape(*flat.shape[:-1], *true.shape), -2, 0)

    def residuals(flat):
        return component(*rows(flat)[..., None]).sum(-2) - data

    fit = optimize.least_squares(residuals, true.ravel())
    root = np.linalg.cholesky(np.linalg.inv(fit.jac.T @ fit.jac))
    # Any other mode leaves a component unfitted. That must cost far more than the ten or so
    # units of ln Z which a spare component gains in volume and in ways to place it.
    curves = component(*rows(fit.x)[..., None])
    losses = 0.5 / np.diag(np.linalg.inv(curves @ curves.T))
    assert losses.min() > 35, "a component is too weak to rule out other modes"

    def sample(centre, seed):
        z = special.ndtri(stats.qmc.Sobol(true.size, rng=seed).random(4096) + 2.0**-31)
        # The cubic term makes the proposal's tails heavier than the posterior's.
        points = centre + (z + 0.015 * z**3) @ root.T
        log_proposal = (log_normal(z) - np.log1p(0.045 * z**2)).sum(1) - np.log(np.diag(root)).sum()
        assert (np.diff(rows(points)[0]) > 0).all(), "the orderings are not separate"
        fits = [log_normal(residuals(part)).sum(1) for part in np.split(points, 32)]
        return points, np.concatenate(fits) + log_prior(*rows(points)) - log_proposal

    points, log_weights = sample(fit.x, 0)
    centre = special.softmax(log_weights) @ points
    values = [logsumexp(sample(centre, seed)[1]) - np.log(4096) for seed in range(1, 13)]
    return Truth(logsumexp(values) - np.log(len(values)), stats.sem(values))
