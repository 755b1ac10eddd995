"""Share the calls of each code among the models that use it."""

import math
from collections.abc import Sequence

from moped_jax.emulation.pipeline import Pipeline

_FOR_A_MODEL, _FOR_A_PARAMETER = 200, 200
"""The default number of calls."""


class Budget:
    """One model's share. The first model gets the most, as those after it reuse its calls."""

    def __init__(self, own: Pipeline, parameters: int, later: Sequence[Pipeline], reserved: int):
        """``reserved`` points are kept back."""
        self._ledgers, self._outer, self._reserved = own.ledgers, own.parts[0].ledger, reserved
        self._start = {ledger: ledger.spent for ledger in [self._outer, *own.ledgers]}
        self._limits = {}
        parameters = min(parameters, max(part.width for part in own.parts))
        for ledger in own.ledgers:
            share = own.ledgers.count(ledger) * (_FOR_A_MODEL + _FOR_A_PARAMETER * parameters)
            if ledger.code.max_calls is not None:
                sharers = sum(ledger in other.ledgers for other in later)
                share = 2 * (ledger.code.max_calls - ledger.spent) // (sharers + 2)
            self._limits[ledger] = ledger.spent + share

    def room(self) -> int:
        """At how many more points of the model its codes may be called. Once it is late, none."""
        outer, rooms = self._outer, []
        for ledger, limit in self._limits.items():
            each = self._ledgers.count(ledger)
            if outer not in self._limits:  # a whole mean, which may call its codes in a loop
                points = outer.spent - self._start[outer]
                each = max(each, math.ceil((ledger.spent - self._start[ledger]) / max(points, 1)))
            rooms.append((limit - ledger.spent - ledger.cost_of_confirming) // each)
        return 0 if outer.code.clock.is_late else max(min(rooms) - self._reserved, 0)
