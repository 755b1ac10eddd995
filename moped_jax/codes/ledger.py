"""The calls of one function in one run: none is made twice, and all are counted."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from moped_jax.codes.cache import Origin
from moped_jax.codes.calls import Failure, Inputs, Signature
from moped_jax.codes.code import Code
from moped_jax.codes.fingerprint import fingerprint

_EARLIER: contextvars.ContextVar[list["Ledger"]] = contextvars.ContextVar("ledgers")


@contextlib.contextmanager
def sharing_calls() -> Iterator[None]:
    """Runs within this start from the calls of those before them, and have one budget."""
    token = _EARLIER.set([])
    try:
        yield
    finally:
        _EARLIER.reset(token)


class Ledger:
    """A run starts from the calls that its cache held when it first began.

    So a run that is repeated, or resumed, takes the same path, and finds its calls already made.
    """

    def __init__(self, code: Code, run: str, on_call: Callable[[], object]):
        self.code, self._on_call, self._cache = code, on_call, code.open_cache()
        origins = {} if self._cache is None else self._cache.origins
        newest = 0 if self._cache is None else self._cache.newest
        own = [origin.generation for origin in origins.values() if origin.run == run]
        self._origin = Origin(run, min(own, default=newest + 1))
        self._kept = {} if self._cache is None else self._cache.outputs
        self._known = {
            inputs: self._kept[inputs]
            for inputs, origin in origins.items()
            if origin.generation < self._origin.generation
        }
        self.inherited: int = len(self._known)
        for earlier in (ledgers := _EARLIER.get([])):
            if earlier.code.is_like(code):
                self._known, self.inherited = self._known | earlier.known, earlier.inherited
        ledgers.append(self)
        self.made = 0 if self._cache is None else self._cache.repeated
        """How often the function was called."""
        self.failures: dict[Inputs, Failure] = {}

    @property
    def known(self) -> dict[Inputs, np.ndarray]:
        """The output of each call."""
        return self._known

    @property
    def spent(self) -> int:
        """The calls that count against the budget, whether made now or in an earlier attempt."""
        return len(self._known) - self.inherited

    def outputs(self, points: Sequence[Inputs]) -> np.ndarray:
        """A row for each point. Where the function raises an exception, that is NaN."""
        self._known |= {inputs: self._kept[inputs] for inputs in points if inputs in self._kept}
        self.code.run([x for x in dict.fromkeys(points) if x not in self._known], self._record)
        return np.array([self._known[inputs] for inputs in points]).reshape(-1, self.code.size)

    def table(self, signature: Signature) -> tuple[np.ndarray, np.ndarray]:
        """The inputs and outputs of the calls, in an order that does not depend on any worker."""
        points = sorted(inputs for inputs in self._known if inputs.signature == signature)
        width = sum(int(np.prod(shape)) for _, shape in signature)
        numbers = np.array([inputs.numbers for inputs in points]).reshape(len(points), width)
        return numbers, self.outputs(points)

    def close(self) -> None:
        """A function that counts or remembers its calls is still the same one afterwards."""
        if self._cache is not None and self.made:
            self._cache.accept(fingerprint(self.code.function))

    def _record(self, inputs: Inputs, output: np.ndarray | Failure) -> None:
        self.made += 1
        if isinstance(output, Failure):
            if output.is_mistake and len(self.failures) == len(self._known):
                raise output.error("The external function raised an exception")
            # It is not kept on disk, as its cause may be a passing one.
            self.failures[inputs], output = output, np.full(self.code.size, np.nan)
        elif self._cache is not None:
            self._cache.add(inputs, output, self._origin)
        self._known[inputs] = output
        self._on_call()
