"""The Gaussian approximation at the posterior's peak."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from moped_jax.base.derivatives import second_order
from moped_jax.engine.climbing import Peaks, precision_root
from moped_jax.engine.dice import Dice
from moped_jax.engine.evaluator import Evaluator
from moped_jax.engine.search import find_modes
from moped_jax.engine.stages import FIRST
from moped_jax.engine.target import Evidence, Target
from moped_jax.engine.task import Task
from moped_jax.integrators.base import Integrator
from moped_jax.integrators.closed_form import matched_normals
from moped_jax.priors.normal import normal_log_density
from moped_jax.status import Status

_DRAWS = 512
_TOLERANCE = 0.1
"""An approximation is asked only to leave the odds right to a tenth."""
_UNEVEN = 0.5
"""Weights that scatter more than this may have a tail that the draws miss."""


class Laplace(Integrator):
    """Laplace's approximation, in the coordinates where the prior is a standard normal.

    The error is measured: the approximation is used as an importance proposal, and the mass of
    any other mode is added. Above 0.1, or with uneven weights, it sets the status.
    """

    gradient: ClassVar[str] = "posterior"

    def footprint(self, target: Target) -> int:
        return max(512**2, _DRAWS * target.footprint)

    def __call__(self, target: Target, key: Array) -> Evidence:
        search_key, sample_key = jax.random.split(key)
        task = Task.plain(Evaluator(target), FIRST, 4 * _DRAWS, _TOLERANCE)
        search = find_modes(task, Dice.of(search_key, jnp))
        mode, log_masses = search.modes.peaks.position[0], search.modes.peaks.log_mass

        value, gradient, hessian = second_order(target.raw_log_likelihood, mode, standard=True)
        precision = jnp.eye(target.dimension) - hessian
        root = precision_root(precision)
        # One Newton step, taken on the quadratic, removes what the search left.
        pull = solve_triangular(root, gradient - mode, lower=True)
        log_density = value + normal_log_density(mode) + 0.5 * pull @ pull
        log_evidence = Peaks(mode, log_density, root).log_mass
        normals = matched_normals(sample_key, target.dimension)
        positions = mode + solve_triangular(root.T, (normals + pull).T).T

        half = len(normals) // 2
        probes = jnp.r_[:_DRAWS, half : half + _DRAWS]
        log_ratios = target.map(target.log_posterior, positions[probes]) - log_density
        ratios = jnp.exp(log_ratios + 0.5 * jnp.sum(normals[probes] ** 2, 1))
        spread = ratios.std() / ratios.mean()
        elsewhere = jax.nn.logsumexp(log_masses) - log_masses[0]
        error = jnp.hypot(jnp.abs(jnp.log(ratios.mean())) + elsewhere, spread / math.sqrt(_DRAWS))

        gaussian = (
            (error <= _TOLERANCE) & (spread <= _UNEVEN) & (jnp.linalg.eigvalsh(precision)[0] > 0)
        )
        status = Status.NOT_GAUSSIAN.where(~gaussian)
        status |= Status.MODES_UNCERTAIN.where(~search.is_settled(task))
        weights = jnp.zeros(len(positions))
        return target.evidence(
            log_evidence, error, positions, weights, status, search.invalid_share
        )
