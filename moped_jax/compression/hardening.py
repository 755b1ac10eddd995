"""Scores as summaries for simulation-based inference."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.arithmetic import own_arithmetic
from moped_jax.backend.tracers import is_traced
from moped_jax.base.chunks import over_rows
from moped_jax.base.inputs import Parameters
from moped_jax.compression.expansion import Expansion
from moped_jax.models.layout import Layout, as_rows


class HardenedScore(eqx.Module):
    """Nuisance-hardened summaries (Alsing & Wandelt 2019), for simulation-based inference.

    They drop what the data say about the nuisance parameters, which an evidence needs.
    """

    expansion: Expansion
    reference: Array
    mixing: Array
    fisher_matrix: Array
    """Of the parameters of interest, with the nuisance parameters marginalised."""
    names: tuple[str, ...] = eqx.field(static=True)
    """The parameters of interest."""
    layout: Layout = eqx.field(static=True)

    def __call__(self, data: Any) -> Array:
        rows = as_rows(data, self.layout)
        scores = over_rows(self.expansion.score, rows)
        return jnp.matmul(scores, self.mixing, precision="highest")

    @own_arithmetic()
    def estimates(self, data: Any) -> Parameters:
        """The parameters of interest after one Fisher step from the fiducial."""
        steps = jnp.linalg.solve(self.fisher_matrix, self(data)[..., None])[..., 0]
        fiducial, estimates, start = self.expansion.model.fiducial or {}, {}, 0
        for name in self.names:
            step = steps[..., start : start + fiducial[name].size]
            estimates[name] = fiducial[name] + step.reshape(step.shape[:-1] + fiducial[name].shape)
            start += fiducial[name].size
        return estimates


@own_arithmetic()
def hardened(
    expansion: Expansion, reference: Array, name: str, nuisance: Sequence[str], layout: Layout
) -> HardenedScore:
    """Regress the scores of the nuisance parameters out of the others."""
    prior = expansion.model.prior
    nuisance = [nuisance] if isinstance(nuisance, str) else list(nuisance)
    if not set(nuisance) < set(prior.names):
        raise ValueError(
            f"`nuisance` is {nuisance}, but must name some, not all, of {list(prior.names)}."
        )
    is_nuisance = np.array([label.partition("[")[0] in nuisance for label in prior.labels])
    wanted, unwanted = np.flatnonzero(~is_nuisance), np.flatnonzero(is_nuisance)
    fisher = over_rows(expansion.curvature, reference)
    _check_definite(fisher, name)
    regression = jnp.linalg.solve(fisher[np.ix_(unwanted, unwanted)], fisher[unwanted][:, wanted])
    mixing = jnp.eye(len(fisher))[:, wanted].at[unwanted].set(-regression)
    names = tuple(key for key in prior.names if key not in nuisance)
    return HardenedScore(expansion, reference, mixing, mixing.T @ fisher @ mixing, names, layout)


def _check_definite(fisher: Array, name: str) -> None:
    if is_traced(fisher):
        return
    scale = np.sqrt(np.abs(np.diagonal(fisher)))
    least = 100 * np.finfo(fisher.dtype).eps
    if not scale.all() or np.linalg.eigvalsh(fisher / np.outer(scale, scale))[0] < least:
        raise ValueError(
            f"The curvature of {name!r} is not positive definite at its fiducial, so the score "
            "gives no estimate. Remove degenerate parameters, or use curvature='fisher'."
        )
