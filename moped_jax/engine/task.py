"""What all the steps of one stage share."""

from typing import Any, NamedTuple

from moped_jax.engine.comb import Comb
from moped_jax.engine.evaluator import Evaluator
from moped_jax.engine.linear import LinearPart
from moped_jax.engine.stages import Stage


class Task(NamedTuple):
    model: Evaluator
    stage: Stage
    room: Stage
    """The largest settings that the stage may have, in plain numbers, which size its arrays."""
    samples: int
    tolerance: float
    linear: LinearPart
    comb: Comb | None = None

    @staticmethod
    def plain(model: Evaluator, stage: Stage, samples: int, tolerance: float) -> "Task":
        return Task(model, stage, stage, samples, tolerance, LinearPart(model.dimension))

    @property
    def tile(self) -> int:
        """The points that a scan or a refit takes at a time."""
        return self.samples // 4

    @property
    def is_plain(self) -> bool:
        """Whether the mixture alone draws every coordinate."""
        return self.comb is None and not self.linear.axes

    def if_thorough(self, condition: Any) -> Any:
        """Plainly false where no stage is thorough, so that nothing is compiled for it."""
        return self.room.is_thorough and self.stage.is_thorough & condition
