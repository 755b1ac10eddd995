"""A true model with a slow code: called once at fixed parameters, or emulated over its prior."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.compression.views import Whitened
from moped_jax.emulation.pipeline import as_pipeline, is_slow
from moped_jax.emulation.run import Emulation
from moped_jax.emulation.target import SlowTarget
from moped_jax.emulation.training import Aim
from moped_jax.models.emulated import ungated
from moped_jax.models.named import AnyModel
from moped_jax.status import Status
from moped_jax.studies.truth import Truth

_AIM, _HARMLESS = 0.04, 0.1
"""In sigma. Data that are moved by less than the second have much the same distribution."""


def quick_truth(truth: Truth, model: AnyModel, emulation: Emulation) -> tuple[Truth, Status]:
    """With what it flags. A simulator whose parameters vary is left to call its code each time."""
    function = truth.function
    if not (emulation.is_on and is_slow(function)) or (truth.fixed is None and truth.noise is None):
        return truth, Status.OK
    # A simulator takes a key's bits first, where a pipeline wants the parameters.
    turned = Snapshot(lambda *own: function(*own[::-1]), *function.template[::-1])
    if (pipeline := as_pipeline(turned, emulation.ledger_of)) is None:
        return truth, Status.OK
    status = Status.OK
    if truth.fixed is not None:
        calls = pipeline.called_at({name: truth.fixed[name] for name in model.names})
        turned = pipeline.settled({i: output for i, (_, output) in enumerate(calls)}).joined([])
    else:
        assert truth.noise is not None
        view = Whitened(truth.noise, jnp.zeros(truth.size))
        traced = model.traced("truth", truth.layout).deriving(())
        traced = dataclasses.replace(traced, fiducial=None)
        target = SlowTarget("truth", traced, pipeline, view, view.origin)
        emulated = emulation.learn(target, Aim(_AIM, False, np.inf), [pipeline])
        turned = ungated(emulated.function)[0]
        if emulated.report and not emulated.report.error <= _HARMLESS:
            status = Status.EMULATION
    quick = Snapshot(lambda *own: turned(*own[::-1]), *function.template)
    return dataclasses.replace(truth, function=quick), status
