"""A model as a pipeline: the inputs of its slow codes, those, and the cheap JAX that follows."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moped_jax.backend.floats import float_type
from moped_jax.backend.programs.marks import (
    callback_arguments,
    callback_of,
    marked,
    replacing,
    stand_alone,
)
from moped_jax.backend.programs.snapshots import Snapshot
from moped_jax.base.inputs import Parameters
from moped_jax.emulation.codes.calls import Inputs, OutOfTimeError, Point, Signature
from moped_jax.emulation.codes.code import Code, Done
from moped_jax.emulation.codes.external import HostCall
from moped_jax.emulation.codes.ledger import Ledger
from moped_jax.priors.maps.calling import evaluated, floats

LedgerOf = Callable[[Code], Ledger]
_MOST_PARTS = 4
"""A model that calls codes in more places is emulated whole. A factor may do so again."""


@dataclasses.dataclass(frozen=True)
class SlowPart:
    """One place where a model calls a code."""

    signature: Signature
    ledger: Ledger

    @property
    def width(self) -> int:
        """The number of its inputs."""
        return sum(math.prod(shape) for _, shape in self.signature)

    @property
    def size(self) -> int:
        return self.ledger.code.size

    def outputs(self, rows: np.ndarray) -> np.ndarray:
        return self.ledger.outputs([Inputs(self.signature, tuple(row)) for row in rows.tolist()])


@dataclasses.dataclass(frozen=True)
class Pipeline:
    parts: list[SlowPart]
    inputs: Snapshot
    """From the parameters to a vector for each part."""
    tail: Snapshot
    """The model's function, which finds the parts' outputs among its parameters."""
    ledgers: list[Ledger]
    """Of all the calls that the parts lead to."""

    def joined(self, stand_ins: Sequence[Callable[[Array], Array]]) -> Snapshot:
        """The model's function, with these in the place of its codes."""
        _, *data = self.tail.template

        def function(parameters: Parameters, *data: Array) -> Array:
            pairs = zip(stand_ins, self.inputs(parameters), strict=True)
            return self.tail(with_outputs(parameters, [f(x) for f, x in pairs]), *data)

        return Snapshot(function, *self.inputs.template, *data)

    def counts(self) -> np.ndarray:
        """How often its codes have been called, and how often that was to confirm a stored call."""
        return sum((np.array([x.made, x.repeated]) for x in set(self.ledgers)), np.zeros(2, int))

    def called_at(self, parameters: Any) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each part's inputs and outputs at one point."""
        rows = [np.asarray(row, float) for row in evaluated(self.inputs, parameters)]
        outputs = self.confirmed([row[None] for row in rows])
        return [(row, own[0]) for row, own in zip(rows, outputs, strict=True)]

    def confirmed(self, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Each part's outputs at its rows, with no stored call taken on trust."""
        pairs = list(zip(self.parts, inputs, strict=True))
        with self.confirming(around=False):
            for part, rows in pairs:
                part.outputs(rows)
        return [part.outputs(rows) for part, rows in pairs]

    @contextlib.contextmanager
    def confirming(self, around: bool) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for ledger in dict.fromkeys(self.ledgers):
                ledger.begin()  # now, as a refusal from within a callback would be garbled
                stack.enter_context(ledger.confirming(around))
            yield

    def simplified(self, drawn: Sequence[np.ndarray]) -> "Pipeline":
        """``drawn`` are the parts' inputs over the prior. A part whose inputs are always the same
        needs one call and no emulator, and one that repeats another part needs neither."""
        outputs = self.confirmed([rows[: int(np.all(rows == rows[0]))] for rows in drawn])
        known = {index: own[0] for index, own in enumerate(outputs) if len(own)}
        seen: dict[Any, int] = {}
        firsts = [
            seen.setdefault((part, rows.tobytes()), index)
            for index, (part, rows) in enumerate(zip(self.parts, drawn, strict=True))
        ]
        return self.settled(known, firsts) if known or len(seen) < len(firsts) else self

    def settled(
        self, known: Mapping[int, np.ndarray], firsts: Sequence[int] | None = None
    ) -> "Pipeline":
        """Without the parts whose outputs are ``known``. Each takes that of one of ``firsts``."""
        sources = range(len(self.parts)) if firsts is None else firsts
        rest = sorted(set(sources) - set(known))
        (template,), (_, *data) = self.inputs.template, self.tail.template

        def tail(parameters: Parameters, *data: Array) -> Array:
            outputs = {i: parameters[_output_name(new)] for new, i in enumerate(rest)} | dict(known)
            own = {name: parameters[name] for name in template}
            return self.tail(with_outputs(own, [outputs[i] for i in sources]), *data)

        parts = [self.parts[index] for index in rest]
        longer = with_outputs(template, [floats((part.size,)) for part in parts])
        inputs = Snapshot(lambda p: [self.inputs(p)[index] for index in rest], template)
        ledgers = [part.ledger for part in parts]
        return Pipeline(parts, inputs, Snapshot(tail, longer, *data), ledgers)


def with_outputs(parameters: Mapping[str, Any], outputs: Sequence[Any]) -> dict[str, Any]:
    return {**parameters, **{_output_name(index): x for index, x in enumerate(outputs)}}


def is_slow(*functions: Snapshot) -> bool:
    return any(marked(function, _is_call) for function in functions)


def codes_in(*functions: Snapshot) -> list[Code]:
    calls = [call for function in functions for call in marked(function, _is_call)]
    return list(dict.fromkeys(callback_of(call).code for call in calls))


def as_pipeline(function: Snapshot, ledger_of: LedgerOf) -> Pipeline | None:
    """None for a likelihood whose codes cannot be taken out of it."""
    calls: list[Any] = marked(function, _is_call)
    places = sum(math.prod(call.outvars[0].aval.shape[:-1]) for call in calls)
    is_few = 0 < places <= _MOST_PARTS * function.results.num_leaves
    pipeline = cut_at_calls(function, ledger_of) if is_few else None
    return pipeline or (None if function.template[1:] else _whole(function, ledger_of))


def cut_at_calls(function: Snapshot, ledger_of: LedgerOf) -> Pipeline | None:
    """With a part for each call. None if any is in a loop, or on the data or another's result."""
    template, *data = function.template
    is_plain = all(callback_of(call).order == 0 for call in marked(function, _is_call))
    if not (is_plain and stand_alone(function, _is_call, len(template))):
        return None
    found: list[tuple[Signature, Code]] = []

    def inputs(parameters: Parameters) -> list[Array]:
        rows: list[Array] = []
        found.clear()

        def note(code: Code, signature: Signature, row: Array) -> Array:
            found.append((signature, code))
            rows.append(row)
            return jnp.zeros(code.size)

        _at_parts(function, note)(parameters, *(jnp.zeros(x.shape) for x in data))
        return rows

    def tail(parameters: Parameters, *data: Array) -> Array:
        outputs = (parameters[_output_name(index)] for index in range(len(found)))
        own = {name: parameters[name] for name in template}
        return _at_parts(function, lambda *_: next(outputs))(own, *data)

    heads = Snapshot(inputs, template)
    parts = [SlowPart(signature, ledger_of(code)) for signature, code in found]
    longer = with_outputs(template, [floats((code.size,)) for _, code in found])
    return Pipeline(parts, heads, Snapshot(tail, longer, *data), [s.ledger for s in parts])


def through_ledgers(function: Snapshot, ledger_of: LedgerOf) -> Callable[..., Any]:
    """The function as it stands, but with its calls counted, and none made twice.

    Once the clock is late it gives NaN, as JAX would garble an exception.
    """

    def outputs(ledger: Ledger, points: Sequence[Point]) -> np.ndarray:
        try:
            return ledger.outputs(list(map(Inputs.of, points)))
        except OutOfTimeError:
            return np.full((len(points), ledger.code.size), np.nan)

    def replacement(equation: Any, operands: list[Any]) -> list[Array]:
        call, result = callback_of(equation), equation.outvars[0].aval
        own = HostCall(call.code, 0, functools.partial(outputs, ledger_of(call.code)))
        arguments = callback_arguments(equation, operands)
        shape = jax.ShapeDtypeStruct(result.shape, result.dtype)
        return [jax.pure_callback(own, shape, *arguments, vmap_method="broadcast_all")]

    for code in codes_in(function):  # now, since a cache cannot be opened under a trace
        ledger_of(code)
    return replacing(function, lambda e: _is_call(e) and not callback_of(e).order, replacement)


def _whole(function: Snapshot, ledger_of: LedgerOf) -> Pipeline:
    """With the whole mean as one code, whose inputs are the parameters. Any factor comes last."""
    (template,), written, has_factor = function.template, function, function.results.num_leaves > 1
    function = Snapshot(lambda p: jnp.append(*written(p)), template) if has_factor else written
    (size,) = function.shape

    def tail(parameters: Parameters) -> Any:
        output = parameters[_output_name(0)]
        return (output[:-1], output[-1]) if has_factor else output

    inner = [ledger_of(callback_of(call).code) for call in marked(function, _is_call)]
    if inner:
        code: Code = MeanOfCodes(through_ledgers(function, ledger_of), size)
    else:
        code = Code(lambda point: evaluated(function, in_precision(point)), size)
    part = SlowPart(tuple((k, x.shape) for k, x in sorted(template.items())), ledger_of(code))
    return Pipeline(
        [part],
        Snapshot(lambda parameters: [_flat(parameters)], template),
        Snapshot(tail, with_outputs(template, [floats((size,))])),
        inner or [part.ledger],
    )


class MeanOfCodes(Code):
    """A mean that calls other codes. It takes all the points at once, so that those use workers."""

    def run(self, points: Sequence[Inputs], done: Done) -> None:
        if not points:
            return
        batch = jax.tree.map(lambda *x: np.stack(x), *(own.point() for own in points))
        outputs = np.asarray(jax.vmap(self.function)(in_precision(batch)), float)
        if self.clock.is_late:  # so a NaN may stand for a call that was not made
            raise OutOfTimeError
        for inputs, output in zip(points, outputs, strict=True):
            done(inputs, output)


def in_precision(arrays: Any) -> Any:
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda x: np.asarray(x, float_type()), arrays)


def _at_parts(function: Snapshot, output: Callable[[Code, Signature, Array], Array]) -> Any:
    """The function, with ``output(code, signature, inputs)`` for each call of a code."""

    def replacement(equation: Any, operands: list[Any]) -> list[Array]:
        marker, parameters = callback_arguments(equation, operands)
        results = []
        for index in np.ndindex(np.shape(marker)):  # a batch, if the user has mapped the code
            point = {name: jnp.asarray(x)[index] for name, x in sorted(parameters.items())}
            signature = tuple((name, x.shape) for name, x in point.items())
            results.append(output(callback_of(equation).code, signature, _flat(point)))
        return [jnp.stack(results).reshape(equation.outvars[0].aval.shape)]

    return replacing(function, _is_call, replacement)


def _flat(parameters: Parameters) -> Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(x) for _, x in sorted(parameters.items()))])


def _is_call(equation: Any) -> bool:
    return isinstance(callback_of(equation), HostCall)


def _output_name(index: int) -> str:
    return f"\0output {index}"  # which no parameter is called
