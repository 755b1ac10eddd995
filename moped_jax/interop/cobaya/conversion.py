"""``from_cobaya``, which sets all that it takes from an input against Cobaya's own ln L."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from moped_jax.base.inputs import Parameters, warn
from moped_jax.emulation.codes.external import external_mean
from moped_jax.interop.cobaya.evaluation import Evaluation
from moped_jax.interop.cobaya.gaussians import Gaussian, gaussian_of
from moped_jax.interop.cobaya.hints import hints_for
from moped_jax.interop.cobaya.loading import Info, model_of, quietly, read_input, with_its_reason
from moped_jax.interop.cobaya.outside_priors import OutsidePriors
from moped_jax.interop.cobaya.splitting import NEUTRAL, as_it_stands, is_root, split
from moped_jax.models.factor import NormalisedFactor
from moped_jax.models.likelihood_model import LikelihoodModel
from moped_jax.models.model import Model
from moped_jax.models.named import AnyModel
from moped_jax.models.parametrised import with_fields
from moped_jax.noise import DenseNoise, Noise

_PROBES, _TRIES = 2, 40
_FAILING = "Cobaya cannot evaluate the input"
_OUTSIDE = "(outside priors)"


def from_cobaya(
    info: Mapping[str, Any] | str | os.PathLike,
    *,
    workers: Any = None,
    cache: str | os.PathLike | None = None,
    confirm: bool = True,
    max_calls: int | None = None,
) -> tuple[AnyModel, Any, dict[str, Noise] | None]:
    """A model, its data and their noise from a Cobaya input, ready for ``compare``.

    ln Z is on the scale of Cobaya's own ln L, under the normalised prior. The likelihoods of BAO,
    supernovae and plik-lite give theory vectors, and all others go in the model's ``factor``. With
    none of those, the model is a ``LikelihoodModel``, and the data are only a placeholder. Inputs
    that differ only in their priors and fixed values share their calls in one ``compare``.

    Args:
        info: A dict, or the path of a YAML file. Its ``sampler`` and ``output`` are ignored.
        cache: A folder for the calls. Any number of inputs may be given the same one.

    The other arguments are those of ``external_mean``.
    """
    found = converted(info, cache, workers=workers, confirm=confirm, max_calls=max_calls)
    warn(found.doubts)
    return found.model, found.data, found.noise


class Converted(NamedTuple):
    model: AnyModel
    data: Any
    noise: dict[str, Noise] | None
    likelihoods: list[str]
    ranges: dict[str, list[float | None]]
    """Those that the input declares for its derived parameters."""
    doubts: list[str]


class _Probe(NamedTuple):
    point: dict[str, float]
    terms: dict[str, float]
    derived: dict[str, float]


def converted(given: Any, cache: Any = None, **options: Any) -> Converted:
    if not (cache is None or isinstance(cache, str | os.PathLike)):
        raise TypeError(f"`cache` must be the path of a folder, got {cache!r}.")
    model = model_of(info := read_input(given))
    parameters = model.parameterization
    fixed = {k: x for k, x in parameters.constant_params().items() if is_root(info, k)}
    probes, gaussians, doubts = _probed(model)
    evaluations = _confirmed(info, model, gaussians, probes, fixed)

    prior = dict(zip(parameters.sampled_params(), model.prior.pdf, strict=True))
    # A fixed value that the codes take can be changed later, as by `with_priors`.
    taken = {name for own in evaluations for name in [*own.inputs, *own.fast]}
    prior |= {name: x for name, x in fixed.items() if name in taken}
    calls = [
        external_mean(own, own.size, cache=cache and Path(cache) / own.digest, **options)
        for own in evaluations
    ]
    with with_its_reason("Cobaya cannot evaluate the `prior` block"):
        outside = OutsidePriors(model, fixed) if model.prior.external else None
    noise = {
        name: DenseNoise(_symmetric(np.linalg.inv(x.precision))) for name, x in gaussians.items()
    }
    functions = _Functions(evaluations, calls, NEUTRAL | fixed, outside)
    derived = {k: x for k, x in parameters.derived_params_info().items() if functions.gives(k)}
    derived = {name: entry for name, entry in derived.items() if name not in prior}
    shared: dict[str, Any] = {
        "constraint": outside.constraint if outside and outside.cuts else None,
        "derived": {name: functools.partial(functions.derived, name) for name in derived},
        "factor": NormalisedFactor(
            Partial(functions.factor), tuple(outside.names) if outside and outside.weighs else ()
        ),
    }
    made: AnyModel = (
        Model(functions.mean, prior, **shared)
        if gaussians
        else LikelihoodModel(_nothing, prior, **shared)
    )
    labels = tuple((k, x) for k, x in parameters.labels().items() if k in made.order)
    return Converted(
        with_fields(made, latex=labels),
        {name: own.data for name, own in gaussians.items()} or np.zeros(1),
        dict(noise) or None,
        list(model.likelihood),
        {k: [x.get("min"), x.get("max")] for k, x in derived.items() if x.keys() & {"min", "max"}},
        doubts,
    )


@dataclasses.dataclass(frozen=True, eq=False)
class _Functions:
    """Those of the model. Each calls the codes anew, and the emulation sees that they are one."""

    evaluations: list[Evaluation]
    calls: list[Any]
    defaults: dict[str, float]
    outside: OutsidePriors | None = None

    def mean(self, parameters: Parameters) -> dict[str, Any]:
        main, vectors = self.evaluations[0], self.read("vector", parameters)
        for name, own in main.gaussians.items():
            if main.is_fast(own):
                vectors[name] = own.vector(vectors[name], self.defaults | parameters)
        return vectors

    def factor(self, parameters: Parameters) -> dict[str, Any]:
        terms = {name: x[0] for name, x in self.read("term", parameters).items()}
        for name, constant in self._constants.items():
            terms[name] += constant
        if self.outside is not None and self.outside.weighs:
            terms[_OUTSIDE] = self.outside.log_weight(parameters)
        return terms

    def derived(self, name: str, parameters: Parameters) -> Any:
        return self.read("derived", parameters)[name][0]

    def gives(self, name: str) -> bool:
        return ("derived", name) in self.evaluations[0].places

    @functools.cached_property
    def _constants(self) -> dict[str, float]:
        """With these, a Gaussian has Cobaya's normalisation in the place of its own."""
        return {
            name: own.constant - 0.5 * np.linalg.slogdet(own.precision / (2 * np.pi))[1]
            for name, own in self.evaluations[0].gaussians.items()
        }

    def read(self, kind: str, parameters: Parameters) -> dict[str, Any]:
        values = self.defaults | parameters
        found: dict[str, Any] = {}
        for own, call in zip(self.evaluations, self.calls, strict=True):
            if places := {name: x for (label, name), x in own.places.items() if label == kind}:
                point = {name: values[name] for name in own.inputs}
                output = call(point | hints_for(point))
                found |= {name: output[place] for name, place in places.items()}
        return found


def _nothing(parameters: Parameters, data: Any) -> Any:
    return 0.0


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2


def _probed(model: Any) -> tuple[list[_Probe], dict[str, Gaussian], list[str]]:
    """Real calls, the Gaussians that give Cobaya's ln L at them, and what to say of the others."""
    found = {name: gaussian_of(own) for name, own in sorted(model.likelihood.items())}
    known = {name: own for name, own in found.items() if own is not None}
    agreeing, probes, rng = dict(known), [], np.random.default_rng(0)
    names = list(model.parameterization.sampled_params())
    with with_its_reason(_FAILING):
        for _ in range(_TRIES):
            values = model.prior.reference(100_000, ignore_fixed=True, random_state=rng)
            point = dict(zip(names, values.tolist(), strict=True))
            terms, derived = model.loglikes(point, as_dict=True, cached=False)
            if np.isfinite(sum(terms.values())):
                probes.append(_Probe(point, terms, dict(derived)))  # Cobaya reuses its dict
                agreeing = {k: x for k, x in agreeing.items() if _agrees(x, terms[k], model)}
            if len(probes) == _PROBES:
                break
        if not probes:  # Cobaya keeps the reason to itself, unless it is told to stop
            for component in model.components:
                component.stop_at_error = True
            model.loglikes(point, cached=False)
            raise ValueError(f"ln L is not finite at any of {_TRIES} points of `ref`.")
    doubts = [
        f"The theory vector of {name!r} does not give Cobaya's own ln L, so only that ln L is "
        "used. It takes more calls, and is left out of the test of fit."
        for name in known.keys() - agreeing.keys()
    ]
    return probes, agreeing, doubts


def _agrees(gaussian: Gaussian, log_likelihood: float, model: Any) -> bool:
    try:
        vector = gaussian.vector(gaussian.bare(), model.parameterization.input_params())
        # A covariance that is not quite symmetric leaves a little, which goes in the factor. But
        # there it could not follow a nuisance parameter.
        allowed = 0 if gaussian.nuisance else 0.01 + 1e-4 * abs(log_likelihood)
        return abs(gaussian.remainder(log_likelihood, vector)) <= allowed
    except Exception:  # a subclass, or a later Cobaya, may hold other things
        return False


def _confirmed(
    info: Info, model: Any, gaussians: dict[str, Gaussian], probes: list[_Probe], fixed: Any
) -> list[Evaluation]:
    """Codes that other inputs can share, if those give what Cobaya gave. Else the input's own."""
    with contextlib.suppress(Exception), quietly():
        evaluations = split(info, model, gaussians)
        functions = _Functions(evaluations, list(map(_remembered, evaluations)), NEUTRAL | fixed)
        if all(_repeats(functions, probe, info) for probe in probes):
            return evaluations
    return as_it_stands(info, model, gaussians)


def _remembered(evaluation: Evaluation) -> Any:
    at = functools.cache(lambda pairs: evaluation(dict(pairs)))
    return lambda point: at(tuple((name, float(x)) for name, x in point.items()))


def _repeats(functions: _Functions, probe: _Probe, info: Info) -> bool:
    point: Any = probe.point
    terms = {name: x[0] for name, x in functions.read("term", point).items()}
    for name, vector in functions.mean(point).items():
        terms[name] -= functions.evaluations[0].gaussians[name].remainder(0.0, vector)
    derived = {
        k: x for k, x in probe.derived.items() if k in info["params"] and not is_root(info, k)
    }
    return all(np.isclose(terms[name], x, 1e-7, 1e-3) for name, x in probe.terms.items()) and all(
        np.isclose(functions.derived(name, point), x, 1e-5, 0, True) for name, x in derived.items()
    )
