"""Share the calls of each code among the models that use it."""

import math
from collections.abc import Sequence

from moped_jax.comparison.emulation.split import Split

_FOR_A_MODEL, _FOR_A_PARAMETER = 200, 200
"""The default number of calls."""


class Budget:
    """One model's share. The first model gets the most, as those after it reuse its calls."""

    def __init__(self, split: Split, parameters: int, later: Sequence[Split], reserved: int):
        """``reserved`` points are kept back."""
        self._split, self._reserved, self._limits = split, reserved, {}
        parameters = min(parameters, max(site.width for site in split.sites))
        self._start = {site.ledger: site.ledger.spent for site in split.sites}
        for ledger in split.ledgers:
            share = split.ledgers.count(ledger) * (_FOR_A_MODEL + _FOR_A_PARAMETER * parameters)
            if ledger.code.max_calls is not None:
                sharers = sum(ledger in other.ledgers for other in later)
                share = 2 * (ledger.code.max_calls - ledger.spent) // (sharers + 2)
            self._start[ledger], self._limits[ledger] = ledger.spent, ledger.spent + share

    def room(self) -> int:
        """At how many more points of the model its codes may be called."""
        outer, rooms = self._split.sites[0].ledger, []
        for ledger, limit in self._limits.items():
            each = self._split.ledgers.count(ledger)
            if outer not in self._limits:  # a whole mean, which may call its codes in a loop
                points = outer.spent - self._start[outer]
                each = max(each, math.ceil((ledger.spent - self._start[ledger]) / max(points, 1)))
            rooms.append((limit - ledger.spent - ledger.cost_of_confirming) // each)
        return max(min(rooms) - self._reserved, 0)
