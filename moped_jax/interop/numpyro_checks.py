"""Set what we made of a NumPyro model against NumPyro's own ``log_density`` of it."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer.util import log_density

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.backend.sites import Site, Step, at_step, guided, trace_of
from moped_jax.backend.tracers import is_traced, known
from moped_jax.base.chunks import bounded_map
from moped_jax.base.tracing_errors import explaining
from moped_jax.interop import numpyro_densities as densities
from moped_jax.interop.numpyro_probes import other_arrays, other_calls
from moped_jax.interop.numpyro_sites import Sites, log_term, unmasked_values, value_of
from moped_jax.priors.entries import distributions_at

_READS_DATA = "it reads them in other places than `obs=`, as for a lag, a mask or a prior"


class Replay(NamedTuple):
    ours: Array
    """The log of the prior times the likelihood, at each draw."""
    agrees: Array
    moved: Array
    """For each site with data, whether the model as it was called observes other values there."""
    derived: Array
    """A number that changes with any of the derived values."""


def confirmed(sites: Sites) -> tuple[Sites, Array, Array]:
    """The sites, tied to their data if need be. ``sites.call`` must be a ``functools.partial``.

    Then come two verdicts that can be false only under ``jit``, where nothing can be raised:
    whether we agree with NumPyro, and whether other data may be put in.
    """
    replay = _replay(program := _comparison(sites), _as_input(sites))
    agrees, is_free = replay.agrees.all(), jnp.asarray(True)
    if sites.tie is None:
        if not np.all(known(agrees)):
            tie = "NumPyro's density changes when they are put in at the observed sites"
            return confirmed(dataclasses.replace(sites, tie=tie))
        is_free, is_stale = _probed(sites, program, replay)
        if not np.all(known(is_free)):
            return confirmed(dataclasses.replace(sites, tie=_READS_DATA))
        sites = dataclasses.replace(sites, derives_from_data=bool(np.any(known(is_stale))))
    if np.all(known(agrees)):
        return sites, agrees, is_free
    if idle := [k for k in sites.imputed if not _counted(sites, k).all()]:
        raise TypeError(
            f"The prior of {idle[0]!r} is masked at values that the model uses, so it is improper, "
            "but an evidence needs normalised priors. Remove the mask."
        )
    raise ValueError(
        "The prior and the likelihood that were read from the model do not add up to NumPyro's "
        "`log_density` of it. Check that it gives the same at each call. Inside a `scan`, give "
        "each distribution the shape of its values, with `.expand` or a plate, as NumPyro may "
        "otherwise pair them with the wrong steps."
    )


def _counted(sites: Sites, name: str) -> np.ndarray:
    """The values of a masked parameter that have a density."""
    with jax.ensure_compile_time_eval():
        return np.asarray(unmasked_values(sites.first[name])) | sites.imputed[name]


def _as_input(sites: Sites) -> Any:
    return densities.as_data(sites, sites.data), sites.data


def _comparison(sites: Sites) -> Snapshot:
    """From the bits of a key, which make a draw from the prior, and the data to a replay."""

    def compare(bits: Array, inputs: Any) -> Replay:
        key = jax.random.wrap_key_data(bits, impl="threefry2x32")
        drawn = trace_of(guided(sites.call, functools.partial(_param, sites)), key)
        draw = {name: drawn[name]["value"] for name in sites.parameters}
        terms = [densities.log_likelihood(sites, draw, inputs[0])]
        for name, prior in distributions_at(densities.prior_of(sites), draw).items():
            if name in sites.imputed:
                counted = _counted(sites, name)
                terms.append(densities.log_density_of_some(prior, draw[name], counted))
                # Values that we take to be idle must then make no difference to NumPyro.
                draw[name] = jnp.where(counted, draw[name], sites.start[name])
            else:
                terms.append(jnp.sum(prior.log_prob(draw[name])))
        ours, (theirs, trace) = sum(terms, jnp.zeros(())), _reference(sites, draw)
        size = 1 + sum(jnp.abs(log_term(x)) for x in trace.values() if x["type"] == "sample")
        is_close = jnp.abs(ours - theirs) <= np.finfo(float_type()).eps ** 0.5 * size
        agrees = jnp.where(jnp.isfinite(theirs), is_close, ~jnp.isfinite(ours))
        moved = [
            ~jnp.array_equal(1.0 * value_of(drawn[name]), 1.0 * inputs[1][name], equal_nan=True)
            for name in sites.data
        ]
        sizes = [jnp.nansum(jnp.abs(1.0 * drawn[name]["value"])) for name in sites.derived]
        return Replay(ours, agrees, jnp.array(moved, bool), jnp.array(sizes))

    with explaining("The NumPyro model", sites.parameters):
        return Snapshot(compare, np.zeros(2, np.uint32), _as_input(sites))


def _param(sites: Sites, site: Site, steps: tuple[Step, ...]) -> Any:
    return at_step(sites.start[site["name"]], steps) if site["type"] == "param" else None


def _reference(sites: Sites, draw: dict[str, Array]) -> Any:
    """NumPyro's own, with nothing put in but the parameters."""
    idle = [name for name in sites.named("sample") if name not in sites.parameters]
    # NumPyro hands out values in the order in which a scan runs.
    values = {k: jnp.flip(x, 0) if k in sites.backward else x for k, x in draw.items()}

    def of(model: Callable[[], Any]) -> Any:
        return log_density(handlers.seed(handlers.block(model, hide=idle), 0), (), {}, values)

    try:
        return of(sites.call)
    except (TypeError, ValueError, RuntimeError):
        # It needs each `obs=` to be an array, and in a scan, to have its distribution's shape.
        return of(guided(sites.call, lambda *_: None))


def _replay(program: Snapshot, inputs: Any) -> Replay:
    count = 3 if program.program.has_objects else 32  # few for a code outside JAX
    bits = np.random.default_rng(0).integers(2**32, size=(count, 2), dtype=np.uint32)
    program, inputs = jax.lax.stop_gradient((program, inputs))
    return _at_draws(program, bits, inputs)


@compiled
def _at_draws(program: Snapshot, bits: Any, inputs: Any) -> Replay:
    return bounded_map(lambda own: program(own, inputs), bits, program.footprint)


def _probed(sites: Sites, program: Snapshot, replay: Replay) -> tuple[Array, Array]:
    """Whether the density reads the data only through ``obs=``, and whether a derived value does.

    Our density holds the first data at those sites. So it must stay as it is when the argument that
    they came from changes.
    """

    def stays(part: str, other: Replay) -> Array:
        rounding = 16 * np.finfo(float_type()).eps
        pair = getattr(other, part), getattr(replay, part)
        return jnp.allclose(*pair, rounding, rounding, equal_nan=True)

    observed = [np.ravel(x) for x in sites.data.values() if not is_traced(x)]
    inputs, is_stale = _as_input(sites), jnp.asarray(False)
    free = tied = jnp.zeros(len(sites.data), bool)
    for call in other_calls(sites.call, observed):
        # The user's code has every right to object to an argument that we made up.
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            other = _replay(_comparison(dataclasses.replace(sites, call=call)), inputs)
            moved, same = other.moved.any(0), stays("ours", other)
            free, tied = free | (moved & same), tied | (moved & ~same)
            is_stale |= moved.any() & ~stays("derived", other)
        if not is_traced(free) and free.all():
            return jnp.asarray(True), is_stale
    is_free = ~jnp.any(tied & ~free)
    if (arrays := other_arrays(program.arrays, observed)) is None:
        return is_free, is_stale
    other = _replay(eqx.tree_at(lambda own: own.arrays, program, arrays), inputs)
    return is_free & stays("ours", other), is_stale | ~stays("derived", other)
