"""SciPy's distributions as NumPyro's: the same family where there is one, or else a table."""

from collections.abc import Callable
from typing import Any

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform, PowerTransform

from moped_jax.backend.tracers import is_traced, known
from moped_jax.base.inputs import as_array, as_numbers
from moped_jax.priors.scipy_tables import Functions, tabulated


def _truncated(a: Any, b: Any, loc: Any, scale: Any) -> dist.Distribution:
    low, high = (
        None if not is_traced(end) and np.isinf(end).all() else loc + scale * end for end in (a, b)
    )
    return dist.TruncatedNormal(loc, scale, low=low, high=high)


def _weibull(c: Any, scale: Any) -> dist.Distribution:
    steps = [PowerTransform(1 / c), AffineTransform(0.0, scale, constraints.positive)]
    return dist.TransformedDistribution(dist.Exponential(np.ones(np.shape(c))), steps)


def _log(x: Any) -> Any:
    return x.__array_namespace__().log(x)


Twins = dict[str, Callable[..., dist.Distribution]]
_LOCATED: Twins = {
    "norm": dist.Normal,
    "uniform": lambda loc, scale: dist.Uniform(loc, loc + scale),
    "truncnorm": _truncated,
    "t": dist.StudentT,
    "cauchy": dist.Cauchy,
    "laplace": dist.Laplace,
    "logistic": dist.Logistic,
    "gumbel_r": dist.Gumbel,
}
"""By SciPy's name: functions of its shape parameters, ``loc`` and ``scale``."""
_SCALED: Twins = {
    "expon": lambda scale: dist.Exponential(1 / scale),
    "halfnorm": dist.HalfNormal,
    "halfcauchy": dist.HalfCauchy,
    "gamma": lambda a, scale: dist.Gamma(a, 1 / scale),
    "chi2": lambda df, scale: dist.Gamma(df / 2, 0.5 / scale),
    "invgamma": dist.InverseGamma,
    "lognorm": lambda s, scale: dist.LogNormal(_log(scale), s),
    "loguniform": lambda a, b, scale: dist.LogUniform(a * scale, b * scale),
    "reciprocal": lambda a, b, scale: dist.LogUniform(a * scale, b * scale),
    "pareto": lambda b, scale: dist.Pareto(scale, b),
    "weibull_min": _weibull,
    "rayleigh": lambda scale: _weibull(2.0, 2**0.5 * scale),
}
"""These take no ``loc``."""
_BY_CLASS: Twins = {
    "multivariate_normal_frozen": lambda d: dist.MultivariateNormal(d.mean, _full_rank(d.cov)),
    "multivariate_t_frozen": lambda d: dist.MultivariateStudentT(
        d.df, d.loc, np.linalg.cholesky(_full_rank(d.shape))
    ),
    "dirichlet_frozen": lambda d: dist.Dirichlet(np.asarray(d.alpha, float)),
    "Normal": lambda d: dist.Normal(d.mu, d.sigma),
    "StandardNormal": lambda d: dist.Normal(0.0, 1.0),
    "Uniform": lambda d: dist.Uniform(d.a, d.b),
}


def as_numpyro(entry: Any, argument: str) -> Any:
    """One of SciPy's distributions as NumPyro's. Anything else is returned as it is."""
    kinds = [
        own.__name__ for own in type(entry).__mro__ if own.__module__.startswith("scipy.stats")
    ]
    if not kinds:
        return entry
    if {"rv_discrete", "rv_discrete_frozen", "DiscreteDistribution"} & {*kinds} or (
        hasattr(entry, "pmf") and not hasattr(entry, "pdf")
    ):
        raise TypeError(
            f"`{argument}` is discrete, but an evidence needs continuous, normalised priors. Make "
            "one model for each value, or sum over the values in a LikelihoodModel."
        )
    try:
        if "rv_continuous" in kinds and not entry.numargs and not _scipys_name(entry):
            return _from_frozen(entry())  # a histogram or a user's own, with nothing to freeze
        if "rv_continuous_frozen" in kinds:
            return _from_frozen(entry)
        if (kind := type(entry).__name__) == kinds[0] and kind in _BY_CLASS:
            return _BY_CLASS[kind](entry)
        if hasattr(entry, "icdf") and not np.ndim(entry.support()[0]):
            own = Functions(entry.pdf, entry.cdf, entry.icdf, entry.support())
            return tabulated(str(entry), {}, np.array(own, object), 0.0, 1.0)
    except ValueError as error:
        raise ValueError(f"`{argument}`, from SciPy, cannot be a prior: {error}") from error
    raise TypeError(
        f"`{argument}` is SciPy's {type(entry).__name__}, which cannot be a prior. Give a "
        "distribution of one variable with its arguments, as in scipy.stats.norm(0, 1); a "
        "multivariate_normal, multivariate_t or dirichlet; or one of NumPyro's."
    )


def _scipys_name(family: Any) -> str | None:
    """None for a user's own family, whatever it calls itself."""
    from scipy import stats  # slow to import

    usual = getattr(stats, family.name, None)
    is_same = type(usual) is type(family) and (usual.a, usual.b) == (family.a, family.b)  # type: ignore[union-attr]
    return family.name if is_same else None


def _from_frozen(frozen: Any) -> dist.Distribution:
    family, name = frozen.dist, _scipys_name(frozen.dist)
    labels = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(labels, frozen.args, strict=False)) | frozen.kwds
    # A shape may be infinite, as the end of a truncated normal is.
    shapes = [given[k] if is_traced(given[k]) else known(given[k]) for k in labels[:-2]]
    loc, scale = (
        (as_array if is_traced(given[k]) else as_numbers)(given[k], k) for k in labels[-2:]
    )
    if np.any(known(scale) <= 0) or (
        not is_traced(shapes) and np.isnan(family.support(*shapes)).any()
    ):
        raise ValueError(f"its arguments, {given}, are not valid.")
    if name in _LOCATED:
        return _LOCATED[name](*shapes, loc, scale)
    if name in _SCALED:
        return _moved(_SCALED[name](*shapes, scale), loc, 1.0)
    if name == "beta":
        return _moved(dist.Beta(*shapes), loc, scale)
    if is_traced(shapes):
        raise ValueError(
            f"{family.name} is known here only as a table, so only its `loc` and `scale` can "
            "depend on other parameters, or be traced."
        )
    members = np.empty(np.broadcast_shapes(*map(np.shape, shapes)), object)
    for index in np.ndindex(members.shape):
        own = family(*(np.broadcast_to(shape, members.shape)[index] for shape in shapes))
        members[index] = Functions(own.pdf, own.cdf, own.ppf, own.support())
    arguments = dict(zip(labels, [*shapes, loc, scale], strict=True))
    if name is None:  # whose name and arguments do not say what it is
        arguments["deciles"] = np.array([f.ppf(np.arange(1, 10) / 10) for f in members.flat])
    label = f"scipy.stats.{name}" if name else type(family).__name__
    return tabulated(label, arguments, members, loc, scale)


def _moved(base: dist.Distribution, loc: Any, scale: Any) -> dist.Distribution:
    if all(np.shape(x) == () and known(x).tolist() == y for x, y in [(loc, 0), (scale, 1)]):
        return base
    return dist.TransformedDistribution(base, AffineTransform(loc, scale, base.support))


def _full_rank(covariance: np.ndarray) -> np.ndarray:
    scales = np.sqrt(np.diagonal(covariance))
    if not scales.all() or np.linalg.matrix_rank(covariance / np.outer(scales, scales)) < len(
        scales
    ):
        raise ValueError("its covariance is singular. Put the prior on the values that are free.")
    return covariance
