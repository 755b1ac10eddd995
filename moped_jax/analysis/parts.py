"""From a model of several data sets to a model of each alone."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.analysis.experiment import Experiment
from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.backend.programs.arguments import names_read
from moped_jax.base.chunks import bounded_map
from moped_jax.base.inputs import Parameters
from moped_jax.models.gaussian import gaussian_log_likelihood, gaussian_model
from moped_jax.models.likelihood_model import LikelihoodModel
from moped_jax.models.model import Model
from moped_jax.models.named import AnyModel
from moped_jax.models.parametrised import OfParameters
from moped_jax.models.poisson import poisson_log_likelihood, poisson_model
from moped_jax.models.traced import TracedModel
from moped_jax.priors.entries import is_conditional

_READY_MADE: dict[Any, Any] = {
    gaussian_log_likelihood: gaussian_model,
    poisson_log_likelihood: poisson_model,
}
_CHECKED_DRAWS = 16
_HOW_TO_SPLIT = (
    "To be split, a `log_likelihood` must sum one term for each entry of the dict that it is "
    "given, as in sum(term[name](p, x) for name, x in data.items())."
)


def separated(joint: Experiment) -> list[Experiment]:
    """Each data set under the same prior, less the parameters that are nothing to it."""
    parts = [_part(joint, (name,)) for name in joint.data]
    if _is_users_own(joint.model):
        _check_sum(joint, parts)
    return parts


def restricted(joint: Experiment, names: tuple[str, ...]) -> Experiment:
    """The same for some of the data sets together."""
    if not (others := tuple(name for name in joint.data if name not in names)):
        return joint
    part = _part(joint, names)
    if _is_users_own(joint.model):
        _check_sum(joint, [part, _part(joint, others)])
    return part


def _is_users_own(model: AnyModel) -> bool:
    return isinstance(model, LikelihoodModel) and _maker_of(model) is None


def _part(joint: Experiment, names: tuple[str, ...]) -> Experiment:
    model = joint.model
    options = {"prior": model.entries, "fiducial": model.fiducial, "constraint": model.constraint}
    factor = {"factor": _factor_of(names, joint)}
    try:
        traced = joint.only(names, _model_of(names, model, options | factor)).traced
    except Exception as error:
        if not _is_users_own(model):
            raise
        raise ValueError(
            f"The `log_likelihood` fails on {' + '.join(names)!r} alone. {_HOW_TO_SPLIT}"
        ) from error
    read = set().union(*map(names_read, traced.functions))
    return joint.only(names, _model_of(names, model, _prior_for(read, joint) | factor))


def _factor_of(names: tuple[str, ...], joint: Experiment) -> OfParameters | None:
    """The terms of the factor that belong to these data sets."""
    if (factor := joint.model.factor) is None:
        return None
    terms = jax.eval_shape(lambda p: factor(joint.model.fixed | p), joint.traced.prior.template)
    if not isinstance(terms, Mapping) or not terms.keys() <= joint.data.keys():
        raise ValueError(
            "To split the data sets, each term of the `factor` must belong to one of them, or it "
            f"would be counted twice. Have it return a dict with keys among {list(joint.data)}"
            + (f", and not {list(terms)}." if isinstance(terms, Mapping) else ".")
        )
    own = [name for name in names if name in terms]
    return (lambda p: {k: x for k, x in factor(p).items() if k in own}) if own else None


def _maker_of(model: LikelihoodModel) -> Any:
    return _READY_MADE.get(getattr(model.log_likelihood, "func", None))


def _model_of(names: tuple[str, ...], model: AnyModel, options: dict[str, Any]) -> AnyModel:
    def narrowed(function: OfParameters) -> OfParameters:
        def entry(parameters: Parameters) -> Any:
            value = function(parameters)  # a single number serves for every data set
            return {name: value[name] for name in names} if isinstance(value, Mapping) else value

        return entry

    if isinstance(model, Model):
        return Model(narrowed(model.mean), rewrite=model.rewrite, **options)
    options = options | {"data_shape": model.data_shape and {k: model.data_shape[k] for k in names}}
    if make := _maker_of(model):
        return make(*map(narrowed, model.log_likelihood.args), **options)  # type: ignore[attr-defined]
    return LikelihoodModel(model.log_likelihood, **options)


def _prior_for(read: set[str], joint: Experiment) -> dict[str, Any]:
    """The arguments of a model that reads only these parameters.

    Any other parameter integrates to one, so it is fixed, unless the prior ties it to them.
    """
    model, prior = joint.model, joint.traced.prior

    def with_parents(names: set[str]) -> set[str]:
        tied = [prior.names.index(name) for name in names if is_conditional(model.prior[name])]
        return names | set(prior.names[: max(tied, default=0)])

    kept = with_parents(read)
    bound = set() if prior.constraint is None else with_parents(names_read(prior.constraint))
    kept |= bound if kept & bound else set()
    idle = {k: np.ones(x.shape) for k, x in prior.template.items() if k not in kept}
    derived: dict[str, OfParameters] = {}
    for name, function in zip(prior.derived_names, prior.derived, strict=True):
        if names_read(function) <= kept | derived.keys():
            derived[name] = model.derived[name]
    return {
        "prior": model.entries | idle,
        "fiducial": model.fiducial,
        "constraint": model.constraint if kept & bound else None,
        "derived": derived,
    }


def _check_sum(joint: Experiment, parts: list[Experiment]) -> None:
    """A user's own likelihood is the product of those of the parts only if it is seen to be."""
    positions = np.random.default_rng(0).normal(size=(_CHECKED_DRAWS, joint.traced.prior.dimension))
    terms = [(own.traced, own.problem.data.first) for own in (joint, *parts)]
    whole, *each = np.asarray(_log_likelihoods(terms, jax.device_put(positions)), float).T
    total, size = np.sum(each, 0), np.abs(each).sum(0)
    finite = np.isfinite(whole)
    if not finite.any():
        raise ValueError(
            f"The likelihood is zero or NaN at all of {_CHECKED_DRAWS} draws from the prior, so it "
            "cannot be seen to split into its data sets. Narrow the prior to where it is defined."
        )
    with np.errstate(invalid="ignore"):
        agrees = np.abs(whole - total) <= 1e-3 + 100 * np.finfo(float_type()).eps * size
    if not np.where(finite, agrees & np.isfinite(total), ~np.isfinite(total)).all():
        raise ValueError(
            "The `log_likelihood` of all the data is not the sum of those of each data set, so "
            f"they are not independent, or a term is counted twice. {_HOW_TO_SPLIT}"
        )


@compiled
def _log_likelihoods(terms: list[tuple[TracedModel, Array]], positions: Array) -> Array:
    """A column for each model and its data, at positions in the prior of the first."""

    def at(z: Array) -> Array:
        values = terms[0][0].prior(z)
        return jnp.stack(
            [own.function({k: values[k] for k in own.prior.names}, data) for own, data in terms]
        )

    return bounded_map(at, positions, terms[0][0].footprint)
