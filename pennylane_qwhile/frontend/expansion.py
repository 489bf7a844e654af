"""Decompose trainable operators until each trainable number is the angle of a rotation.

This runs before PennyLane hands the numbers over, so that the user's framework applies the chain
rule to whatever the decompositions compute.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import pennylane as qml
from pennylane.measurements import ExpectationMP
from pennylane.operation import Channel, Operator
from pennylane.ops import Adjoint, Controlled
from pennylane.queuing import QueuingManager
from pennylane.tape import QuantumScript

from .blocks import Block
from .evolutions import rewrapped
from .gates import GIVEN_BY_MATRIX, has_angles
from .recording import stand_ins, structured
from .values import listed


def expanded(tape: QuantumScript) -> tuple[list[QuantumScript], Callable[[Sequence[Any]], Any]]:
    """A transform: structure the operators, and decompose those that need it."""
    with QueuingManager.stop_recording():
        operators = list(_expanded(tape.operations))
        if anchor := tape.wires[-1:]:  # so that the result can still be drawn
            values = (x for mp in tape.measurements if mp.mv is not None for x in listed(mp.mv))
            operators += stand_ins((m for value in values for m in value.measurements), anchor)
    new = tape.copy(operations=operators)
    before, after = (t.get_parameters(trainable_only=False) for t in (tape, new))
    if len(before) == len(after) and all(a is b for a, b in zip(before, after, strict=True)):
        new.trainable_params = tape.trainable_params
    elif any(map(qml.math.requires_grad, before)):
        new.trainable_params = qml.math.get_trainable_indices(after)
    return [new], lambda results: results[0]


def _trainable(op: Any) -> bool:
    return any(map(qml.math.requires_grad, op.data))


def _expanded(operators: Iterable[Operator]) -> Iterator[Operator]:
    for op in structured(operators):
        if not _trainable(op) or has_angles(op) or isinstance(op, (Channel, *GIVEN_BY_MATRIX)):
            yield op
        elif isinstance(op, Block):
            yield op.mapped(_expanded)
        elif isinstance(op, Controlled | Adjoint):
            parts = [rewrapped(op, part) for part in _expanded([op.base])]
            yield from reversed(parts) if isinstance(op, Adjoint) else parts
        elif op.has_decomposition:
            yield from _expanded(op.decomposition())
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
