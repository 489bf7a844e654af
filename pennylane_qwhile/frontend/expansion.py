"""Prepare a tape, so that each trainable number is a parameter with a derivative on the device.

This runs before PennyLane hands the numbers over, so that the user's framework applies the chain
rule to whatever the decompositions compute.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from itertools import islice
from typing import Any

import pennylane as qml
from pennylane.measurements import ExpectationMP
from pennylane.operation import Channel, Operator
from pennylane.ops import Adjoint, Conditional, Controlled, MidMeasure
from pennylane.queuing import QueuingManager
from pennylane.tape import QuantumScript

from ..language import Var
from . import arrays
from .blocks import Block, Loop, Switch, inside
from .evolutions import rewrapped
from .gates import GIVEN_BY_MATRIX, has_angles
from .markers import Fence, Link, Marker, Outcome, Reading, Update
from .nesting import structured
from .operators import Computed, Construct, Measurement, Numbers
from .values import Value, as_value, as_values, is_measured

Transformed = tuple[list[QuantumScript], Callable[[Sequence[Any]], Any]]


def expanded(tape: QuantumScript, only_traced: bool = False) -> Transformed:
    """A transform: nest the operators, decompose those that need it, and expose hidden numbers.

    PennyLane's tensors are trainable by default. With `only_traced`, those inside measurement
    values count as such only while a framework differentiates by them.
    """
    with QueuingManager.stop_recording():
        operators = list(_expanded(structured([*tape.operations, *_deferred(tape)])))
        measurements = list(map(_with_our_values, tape.measurements))
        numbers = hidden_numbers([*inside(operators), *measurements])
        if only_traced:
            numbers = {k: (arrays.untraced(x), where) for k, (x, where) in numbers.items()}
        operators += [Numbers.of(numbers)] if numbers else []
        is_dynamic = any(isinstance(x, Construct) for x in operators)
        if is_dynamic or any(mp.mv is not None for mp in measurements):
            operators += _links(measurements)
    new = tape.copy(operations=operators, measurements=measurements)
    before, after = (t.get_parameters(trainable_only=False) for t in (tape, new))
    if len(before) == len(after) and all(a is b for a, b in zip(before, after, strict=True)):
        new.trainable_params = tape.trainable_params
    elif any(map(qml.math.requires_grad, [*before, *after])) or not tape.trainable_params:
        new.trainable_params = qml.math.get_trainable_indices(after)
    return [new], lambda results: results[0]


def readings(x: Any) -> Sequence[Reading]:
    """What an operator or a measurement process computes from outcomes."""
    match x:
        case Fence():
            return x.spec.block.readings
        case Loop() | Switch() | Computed():
            return x.spec.readings
        case Update():
            return [x.spec.value]
        case Conditional():
            return [as_value(x.meas_val).reading, *readings(x.base)]
        case Operator():
            return [as_value(y).reading for y in x.data if is_measured(y)]
    return [] if x.mv is None else [value.reading for value in as_values(x.mv)]


def hidden_numbers(items: Sequence[Any]) -> dict[int, tuple[Any, str]]:
    """The tensors inside measurement values that are not yet among the tape's parameters."""
    exposed = {key for x in items if isinstance(x, Numbers) for key, _ in x.items()}
    pairs = (pair for x in items for reading in readings(x) for pair in reading.numbers.items())
    return {key: number for key, number in pairs if key not in exposed}


def _deferred(tape: QuantumScript) -> list[Operator]:
    """`defer_measurements` leaves it to the device to read each outcome from a wire, at the end."""
    if any(isinstance(x, MidMeasure | Measurement | Marker | Block) for x in tape.operations):
        return []
    values = (x for mp in tape.measurements if mp.mv is not None for x in as_values(mp.mv))
    sources = {m.meas_uid: m for value in values for m in value.measurements}
    return [MidMeasure(m.wires, meas_uid=k) for k, m in sources.items() if type(m) is MidMeasure]


def _with_our_values(mp: Any) -> Any:
    """The process without closures, and with a stand-in for each measurement that it reads."""
    if mp.mv is None:
        return mp

    def stand_in(m: Any) -> Outcome:
        if isinstance(m, Outcome):
            return m
        outcome = Outcome(Var(m.meas_uid), (0, 1))
        outcome.mapped = m.wires
        return outcome

    def ours(value: Value) -> Value:
        return Value(list(map(stand_in, value.measurements)), value.reading)

    new, values = copy(mp), list(map(ours, as_values(mp.mv)))
    new.mv = values if isinstance(mp.mv, Sequence) else values[0]
    return new


def _links(measurements: Sequence[Any]) -> list[Operator]:
    """For PennyLane's drawer, and for its circuit graph, where no wires means all wires.

    Its gradient transforms return 0 for a gate with no path to a measurement in that graph.
    """
    values = [x for mp in measurements if mp.mv is not None for x in as_values(mp.mv)]
    stand_ins = {m.meas_uid: m for value in values for m in value.measurements}
    return [Link(announces=tuple(stand_ins)), *stand_ins.values()]


def _trainable(op: Any) -> bool:
    return any(map(qml.math.requires_grad, op.data))


def _expanded(operators: Iterable[Operator]) -> Iterator[Operator]:
    whole = (Channel, *GIVEN_BY_MATRIX)
    for op in operators:
        if not _trainable(op) or has_angles(op) or isinstance(op, whole):
            yield op
        elif isinstance(op, Block):
            yield op.mapped(_expanded)
        elif isinstance(op, Controlled | Adjoint):
            parts = [rewrapped(op, part) for part in _expanded([op.base])]
            yield from reversed(parts) if isinstance(op, Adjoint) else parts
        elif op.has_decomposition:
            yield from _expanded(structured(op.decomposition()))
        else:
            yield op


def with_constant_observables(
    tape: QuantumScript,
) -> tuple[list[QuantumScript], Callable[[Sequence[Any]], Any]]:
    """A transform: take trainable coefficients out of expectation values, into classical sums."""
    with QueuingManager.stop_recording():
        sums = [_terms(mp) for mp in tape.measurements]
    if all(coefficients is None for coefficients, _ in sums):
        return [tape], lambda results: results[0]
    new = tape.copy(measurements=[mp for _, parts in sums for mp in parts])
    new.trainable_params = qml.math.get_trainable_indices(new.get_parameters(trainable_only=False))

    def combine(result: Any) -> Any:
        remaining = iter(result if len(new.measurements) > 1 else [result])
        totals = tuple(
            next(remaining)
            if coefficients is None
            else sum(
                c * x for c, x in zip(coefficients, islice(remaining, len(parts)), strict=True)
            )
            for coefficients, parts in sums
        )
        return totals if len(totals) > 1 else totals[0]

    if tape.shots.has_partitioned_shots:
        return [new], lambda results: tuple(map(combine, results[0]))
    return [new], lambda results: combine(results[0])


def _terms(mp: Any) -> tuple[Sequence[Any] | None, list[Any]]:
    if type(mp) is ExpectationMP and mp.obs is not None and _trainable(mp.obs):
        try:
            coefficients, observables = mp.obs.terms()
        except qml.exceptions.TermsUndefinedError:
            return None, [mp]
        return list(map(qml.math.real, coefficients)), list(map(ExpectationMP, observables))
    return None, [mp]
