"""The gauntlet's problems as the objects of a catalogue."""

from unittest import mock

import jax
import numpy as np

import moped_jax as mj
from moped_jax.engine.arrays import take
from moped_jax.engine.objects.many_rows import ManyRows, untried


def as_object(problem, seed):
    """The comparison, or None if the short stage hands the object on to the usual stages.

    Most objects of a large catalogue are not among those that the stages check, so nor is this one.
    """
    if isinstance(problem.data, dict) or np.iscomplexobj(problem.data):
        return None

    def passed_over(rows, _):
        blank = take(untried(1, rows._kept, rows._model.dimension), 0)
        handed_on.append(True)
        return blank

    handed_on, catalogue = [], mj.Catalogue(np.asarray(problem.data)[None], problem.noise)
    with mock.patch.multiple(ManyRows, _is_confirmed=lambda *_: True, _staged=passed_over):
        result = mj.compare(problem.model, catalogue, key=jax.random.key(seed), progress=False)
    return None if handed_on else result
