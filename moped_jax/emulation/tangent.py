"""A slow model to first order about the fiducial that its user gave, for the paper's compression.

That point may lie far from the posterior, where the emulator is not meant to be right.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.compiling import compiled
from moped_jax.backend.floats import float_type
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.emulation.target import Draws, SlowTarget
from moped_jax.priors.joint import Prior

_STEP, _LONGEST_STEP = 0.25, 0.05
"""In widths of the posterior, and of the prior."""


def tangent(target: SlowTarget, posterior: Draws) -> Snapshot:
    """By central differences where the prior is normal, so that no call leaves the prior."""
    steps = np.minimum(_STEP * posterior.positions.std(0), _LONGEST_STEP)
    offsets = np.concatenate([0 * steps[None], np.diag(steps), -np.diag(steps)])
    positions, inside = _around(target.model.prior, target.model.fiducial, offsets)
    rows, lines = target.inputs(np.asarray(positions)), []
    centres = target.pipeline.called_at(target.model.fiducial)
    for part, own, (centre, value) in zip(target.pipeline.parts, rows, centres, strict=True):
        own = own[np.any(own != own[0], 1) & np.asarray(inside)]
        outputs, used = part.outputs(own), np.isfinite(value)
        works = np.isfinite(outputs[:, used]).all(1)
        moves = own[works] - centre
        scale = np.abs(moves).max(0, initial=0) + 1e-300
        slopes = np.zeros((len(centre), len(value)))
        changes = outputs[works][:, used] - value[used]
        slopes[:, used] = np.linalg.lstsq(moves / scale, changes, 1e-5)[0] / scale[:, None]
        lines.append(functools.partial(_line, centre, value, slopes))
    return target.pipeline.joined(lines)


def _line(centre: np.ndarray, value: np.ndarray, slopes: np.ndarray, inputs: Array) -> Array:
    return value + (inputs - centre) @ slopes


@compiled
def _around(prior: Prior, fiducial: Any, offsets: Any) -> tuple[Array, Array]:
    positions = prior.position(fiducial) + offsets.astype(float_type())
    return positions, jnp.isfinite(jnp.vectorize(prior.log_weight, signature="(d)->()")(positions))
