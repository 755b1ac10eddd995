"""NumPyro models in the styles that people write them in, and other problems rewritten so."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.reparam import LocScaleReparam
from scipy import special, stats

import moped_jax as mj
from benchmarks.gauntlet.problem import Problem, Program, log_uniform
from benchmarks.gauntlet.truths import Truth, average, integral, log_normal, normal_average
from moped_jax.priors.entries import distribution_of, template_of

TIMES = np.linspace(0, 3, 12)
ERRORS = 0.1 + 0.05 * TIMES
KEPT = np.arange(12) % 5 != 2


def converted(truth, function, *arguments):
    model, data = mj.from_numpyro(function, *arguments)
    return Problem(model, np.asarray(data), None, truth)


def gaussian(data, covariance):
    return lambda: Truth(stats.multivariate_normal.logpdf(data, cov=covariance))


# Each style observes the vector y about a mean, with independent errors, and means just that.


def plate(mean, sigma, y):
    with numpyro.plate("points", len(y)):
        numpyro.sample("y", dist.Normal(mean, sigma), obs=y)


def event(mean, sigma, y):
    numpyro.sample("y", dist.Normal(mean, sigma).to_event(1), obs=y)


def residual(mean, sigma, y):
    numpyro.sample("residual", dist.Normal(0, sigma), obs=y - mean)


def factor(mean, sigma, y):
    numpyro.factor("fit", dist.Normal(mean, sigma).log_prob(y))


def forward_scan(mean, sigma, y, reverse=False):
    def step(_, row):
        return None, numpyro.sample("y", dist.Normal(row[0], row[1]), obs=row[2])

    scan(step, None, (mean, sigma, y), reverse=reverse)


def reverse_scan(mean, sigma, y):
    forward_scan(mean, sigma, y, reverse=True)


def nan_padding(mean, sigma, y):
    """The padding has no covariate either, so its mean is NaN."""
    y, gain = np.append(y, [np.nan] * 3), np.append(np.ones(len(y)), [np.nan] * 3)
    with handlers.mask(mask=~np.isnan(y)):
        plate(gain * jnp.pad(mean, (0, 3), "edge"), np.pad(sigma, (0, 3), "edge"), y)


def obs_mask(mean, sigma, y):
    y, normal = np.append(np.nan, y), dist.Normal(jnp.append(0, mean), np.append(1, sigma))
    numpyro.sample("y", normal, obs=y, obs_mask=~np.isnan(y))


def conditioned(mean, sigma, y):
    with handlers.condition(data={"survey/y": y}), handlers.scope(prefix="survey"):
        numpyro.sample("y", dist.Normal(mean, sigma))


def halved_twice(mean, sigma, y):
    """Two plates with their own axes hold each point twice, at half the weight."""
    with (
        handlers.scale(scale=0.5),
        numpyro.plate("points", len(y), dim=-2),
        numpyro.plate("copies", 2, dim=-1),
    ):
        numpyro.sample("y", dist.Normal(mean[:, None], sigma[:, None]), obs=y[:, None])


STYLES = plate, event, residual, forward_scan, reverse_scan, nan_padding, factor, obs_mask
STYLES += conditioned, halved_twice


def multivariate(mean, root, y):
    numpyro.sample("y", dist.MultivariateNormal(mean, scale_tril=root), obs=y)


def whitened(mean, root, y):
    numpyro.sample(
        "white", dist.Normal(), obs=jax.scipy.linalg.solve_triangular(root, y - mean, lower=True)
    )
    numpyro.factor("jacobian", -np.log(np.diag(root)))


def as_numpyro(problem, seed):
    """A problem with a mean and Gaussian noise, in the style that the seed picks. Else None."""
    model, noise = problem.model, problem.noise
    if not isinstance(model, mj.Model) or model.constraint or np.iscomplexobj(problem.data):
        return None
    if type(noise) is mj.DiagonalNoise:
        styles, spread = STYLES, np.asarray(noise.sigma)
    elif type(noise) is mj.DenseNoise:
        styles, spread = (multivariate, whitened), np.asarray(noise.upper).T
    else:
        return None
    program = jax.make_jaxpr(lambda p: model.mean(model.fixed | p))(template_of(model.entries))
    if "callback" in str(program):  # a slow code
        return None

    def function(y):
        values = dict(model.fixed)
        for name in model.names:
            values[name] = numpyro.sample(name, distribution_of(model.prior[name], name, values))
        styles[seed % len(styles)](jnp.ravel(model.mean(values)), spread, y)

    new = converted(problem.truth, function, np.ravel(problem.data))
    if model.fiducial is None:
        return new
    return dataclasses.replace(new, model=new.model.with_fiducial(model.fiducial))


def styled_decay(rng, style):
    bounds = np.array([[0.5, 3], [0.1, 2]])

    def function(y):
        height = numpyro.sample("height", dist.Uniform(*bounds[0]))
        time = numpyro.deterministic("time", 1 / numpyro.sample("rate", dist.Uniform(*bounds[1])))
        style(height * jnp.exp(-TIMES / time), ERRORS, y)

    def log_likelihood(height, rate):
        return log_normal(y, height * np.exp(-rate * TIMES), ERRORS).sum(-1)

    height, rate = rng.uniform(*bounds.T)
    y = rng.normal(height * np.exp(-rate * TIMES), ERRORS)
    return converted(lambda: average(log_likelihood, bounds), function, y)


def soft_sum_to_zero(rng):
    def function(y):
        effects = numpyro.sample("effects", dist.Normal(), sample_shape=(4,))
        numpyro.sample("sum", dist.Normal(0, 0.05), obs=effects.sum())
        plate(jnp.tile(effects, 3), ERRORS, y)

    design, true = np.vstack([np.tile(np.eye(4), (3, 1)), np.ones(4)]), rng.normal(size=4)
    y = rng.normal(np.tile(true - true.mean(), 3), ERRORS)
    covariance = design @ design.T + np.diag(np.append(ERRORS, 0.05) ** 2)
    return converted(gaussian(np.append(y, 0), covariance), function, y)


def imputed_series(rng):
    """An autoregression with gaps, imputed as in NumPyro's manual."""

    def function(y):
        memory = numpyro.sample("memory", dist.Uniform(-0.9, 0.9))
        missing = numpyro.sample("missing", dist.Normal().expand([(~KEPT).sum()]).mask(False))
        y = jnp.asarray(y).at[np.flatnonzero(~KEPT)].set(missing)
        numpyro.sample("y", dist.Normal(memory * jnp.append(0, y[:-1]), 0.5), obs=y)

    def root(memory):
        return 0.5 * np.linalg.inv(np.eye(12) - memory * np.eye(12, k=-1))[KEPT]

    def log_likelihood(column):
        return [stats.multivariate_normal.logpdf(y[KEPT], cov=r @ r.T) for r in map(root, column)]

    y = np.full(12, np.nan)
    y[KEPT] = root(rng.uniform(-0.9, 0.9)) @ rng.normal(size=12)
    return converted(lambda: average(log_likelihood, [(-0.9, 0.9)], 40), function, y)


def autoregression(rng, is_scanned):
    def function(y):
        memory = numpyro.sample("memory", dist.Normal(0, 0.5))

        def step(last, value):
            return numpyro.sample("y", dist.Normal(memory * last, 0.5), obs=value), None

        if is_scanned:
            scan(step, 0.0, y)
        else:
            event(memory * np.append(0, y[:-1]), 0.5, y)

    def log_likelihood(memory):
        return log_normal(y, memory * np.append(0, y[:-1]), 0.5).sum(-1)

    steps = np.eye(30) - rng.uniform(-0.9, 0.9) * np.eye(30, k=-1)
    y = np.linalg.solve(steps, rng.normal(0, 0.5, 30))
    return converted(lambda: normal_average(log_likelihood, 0, 0.5), function, y)


def rounded_template(rng):
    """A continuous model is made with integers, and then given data that are none."""

    def function(y):
        plate(numpyro.sample("slope", dist.Normal(0, 2)) * TIMES, ERRORS, y)

    y = rng.normal(rng.normal(0, 2) * TIMES, ERRORS)
    truth = gaussian(y, 4 * np.outer(TIMES, TIMES) + np.diag(ERRORS**2))
    return dataclasses.replace(converted(truth, function, np.arange(12)), data=y)


def missing_counts(rng):
    def function(counts):
        rate = numpyro.sample("rate", dist.Gamma(2.0, 0.2))
        numpyro.sample("counts", dist.Poisson(rate * (1 + TIMES)), obs=counts, obs_mask=KEPT)

    counts = rng.poisson(rng.gamma(2, 5) * (1 + TIMES))
    seen, exposure = counts[KEPT], 1 + TIMES[KEPT]
    value = special.gammaln(2 + seen.sum()) - (2 + seen.sum()) * np.log(0.2 + exposure.sum())
    value += 2 * np.log(0.2) + (seen * np.log(exposure) - special.gammaln(seen + 1)).sum()
    return converted(lambda: Truth(value), function, np.where(KEPT, counts, -1))


def repeats_in_a_scan(rng):
    """Each step of a reversed scan has a level of its own, which is measured three times."""
    widths = np.array([0.5, 1, 2, 4])

    def step(_, row):
        level = numpyro.sample("level", dist.Normal(0, row[0]))
        return None, numpyro.sample("y", dist.Normal(level, 0.5), obs=row[1])

    y = rng.normal(rng.normal(0, widths)[:, None], 0.5, (4, 3))
    truth = gaussian(y.ravel(), np.kron(np.diag(widths**2), np.ones((3, 3))) + 0.25 * np.eye(12))
    return converted(truth, lambda y: scan(step, None, (widths, y), reverse=True), y)


def branching(rng):
    """The sign of the slope decides which of two likelihoods holds."""

    def function(y):
        slope = numpyro.sample("slope", dist.Normal(0, 0.2))
        rising = lambda _: plate(slope * TIMES, ERRORS, y)  # noqa: E731
        cond(slope > 0, rising, lambda _: plate(slope * TIMES**2, ERRORS, y), None)

    def log_likelihood(slope):
        return log_normal(y, slope * TIMES ** np.where(slope > 0, 1, 2), ERRORS).sum(-1)

    y = rng.normal(rng.normal(0, 0.1) * TIMES, ERRORS)
    return converted(lambda: normal_average(log_likelihood, 0, 0.2), function, y)


def padded_hierarchy(rng, is_centred):
    """Groups under a mask that hides one of them, with a width that a ``param`` holds."""
    errors, kept = log_uniform(rng, 0.5, 2, 6), KEPT[:6]

    def function(y):
        mean = numpyro.sample("mean", dist.Normal(0, numpyro.param("width", 1.0)))
        scatter = numpyro.sample("scatter", dist.HalfNormal(1))
        with numpyro.plate("groups", 6), handlers.mask(mask=kept):
            with handlers.reparam(config={} if is_centred else {"effects": LocScaleReparam(0)}):
                effects = numpyro.sample("effects", dist.Normal(mean, scatter))
            numpyro.sample("y", dist.Normal(effects, errors), obs=y)

    def log_integrand(mean, scatter):
        likelihood = log_normal(y, mean, np.hypot(errors, scatter))[:, kept].sum(-1)
        return likelihood + np.ravel(log_normal(mean, 0, 2) + log_normal(scatter)) + np.log(2)

    y = rng.normal(rng.normal(rng.normal(0, 2), abs(rng.normal()), 6), errors)
    fixed = handlers.substitute(function, {"width": 2.0})
    return converted(lambda: integral(log_integrand, [(-12, 12), (0, 7)]), fixed, y)


PROGRAMS = [
    *(Program(styled_decay, 6, (own,), batch=own not in (residual, factor)) for own in STYLES),
    Program(soft_sum_to_zero, 6, batch=True),
    Program(imputed_series, 6),
    Program(autoregression, 6, (True,), batch=True),
    Program(autoregression, 6, (False,)),
    Program(rounded_template, 6, batch=True),
    Program(missing_counts, 6, batch=True),
    Program(repeats_in_a_scan, 6, batch=True),
    Program(branching, 6, batch=True),
    Program(padded_hierarchy, 6, (True,)),
    Program(padded_hierarchy, 6, (False,)),
]
