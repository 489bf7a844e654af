"""From a flat tape to nested operators, checking that no transform has broken a loop on the way."""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from itertools import groupby, takewhile
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.allocation import DynamicWire
from pennylane.ftqc import ParametricMidMeasure
from pennylane.operation import Channel, Operator
from pennylane.ops import Conditional, MidMeasure, PauliMeasure, SymbolicOp
from pennylane.queuing import QueuingManager

from ..language import Matrix, Var, op
from .blocks import Loop, Section, Switch, SwitchSpec, bound
from .callers import NO_WIRE
from .evolutions import frozen_evolution
from .gates import GIVEN_BY_MATRIX, has_angles
from .markers import Fence, Link, Marker, Outcome, Reading, Recording
from .operators import Computed, ComputedSpec, Construct, Measurement, MeasurementSpec, not_unitary
from .recording import with_our_values
from .values import as_value, is_measured, operand

_LEAVE_OUT = (
    "Leave that transform out, or apply it to the gates alone: as a decorator of a function that "
    "the body calls."
)


def broken(effect: str, way_out: str = _LEAVE_OUT) -> ValueError:
    """The error for what a transform has done."""
    return ValueError(f"A transform has {effect}, so the result would be wrong. {way_out}")


_ORDINARY = {qml.RX, qml.RY, qml.RZ, qml.X, qml.Y, qml.Z, qml.H, qml.CNOT, qml.CZ}  # a short cut


class _Open(NamedTuple):
    """A construct whose last fence has yet to come."""

    fences: list[Fence]
    sections: list[list[Operator]]


def structured(operators: Iterable[Operator]) -> Section:
    """Nest the loops and branches, and replace operators that hold closures by our own."""
    operators = [x for x in operators if isinstance(x, Marker) or NO_WIRE not in x.wires.labels]
    recordings = {x.recording for x in operators if isinstance(x, Fence) and x.recording}
    stack = [_Open([], [[]])]
    with QueuingManager.stop_recording():
        for x in _without_stand_ins(operators):
            if isinstance(x, Fence):
                _pass(x, stack)
            elif not isinstance(x, Link):
                _check_place(x, stack[-1].fences, recordings)
                stack[-1].sections[-1].append(x)
    if fences := stack[-1].fences:
        raise broken(
            f"cut {fences[0].spec.block.name} short, as qml.snapshots does at a Snapshot in it",
            "A loop has no one state in its course. Move the Snapshot or the cut outside.",
        )
    with QueuingManager.stop_recording():
        return _section(stack[0].sections[0])


def _without_stand_ins(operators: Sequence[Operator]) -> Iterator[Operator]:
    k = 0
    while k < len(operators):
        x, k = operators[k], k + 1
        if isinstance(x, Outcome):
            raise broken("moved or removed the end of a loop or a branch, or an assignment")
        expected = list(x.announces) if isinstance(x, Marker) else []
        following = operators[k : k + len(expected)]
        found = [y.meas_uid for y in takewhile(lambda y: isinstance(y, Outcome), following)]
        if found != expected:
            raise _misplaced(x, operators[k + len(found) :], expected[len(found)])
        k += len(expected)
        yield x


def _misplaced(marker: Marker, later: Sequence[Operator], uid: str) -> ValueError:
    name = marker.construct
    if any(isinstance(x, Outcome) and x.meas_uid == uid for x in later):
        return broken(
            f"put `{later[0].name}` on the edge of {name}, which is no gate",
            "If it is a noise model, let its condition pick gates, as qml.noise.op_in does.",
        )
    return broken(
        f"replaced or removed the measurements of {name}, as defer_measurements does",
        "This device measures in mid-circuit by itself. Leave that transform out.",
    )


def _pass(fence: Fence, stack: list[_Open]) -> None:
    spec = fence.spec
    if not spec.place:
        stack.append(_Open([], []))
    fences, sections = stack[-1]
    if len(fences) != spec.place or any(x.spec.block is not spec.block for x in fences):
        raise broken(f"removed or reordered the edges of {spec.block.name}")
    if fences and _fixed_wires(fence) != _fixed_wires(fences[0]):
        raise broken(f"exchanged wires in the middle of {spec.block.name}, as undo_swaps does")
    fences.append(fence)
    if fence.opens:
        sections.append([])
        return
    stack.pop()
    kind, times = Loop if spec.block.repeats else Switch, [x.time for x in fences]
    stack[-1].sections[-1].append(kind(map(_section, sections), spec.block, times))


def _fixed_wires(fence: Fence) -> list[object]:
    return [w for w in fence.wires if not isinstance(w, DynamicWire)]


def _check_place(x: Operator, fences: Sequence[Fence], recordings: set[Recording]) -> None:
    """An operator that a transform has left as it was must be where it was recorded."""
    here = fences[-1].key if fences else None
    if any(recording.section(x, here) != here for recording in recordings):
        edge = fences[-1].spec.block.name if fences else "a loop or a branch"
        raise broken(f"moved `{x.name}` across the edge of {edge}")


def _section(operators: Iterable[Operator]) -> Section:
    result: list[Operator] = []
    for conditional, run in groupby(operators, lambda x: isinstance(x, Conditional)):
        members = list(run)
        result += _switches(members) if conditional else (y for x in members for y in _plain(x))
    return tuple(result)


def _switches(conditionals: Iterable[Conditional]) -> list[Switch]:
    """Regroup what `qml.cond` split up by gate."""
    groups: list[tuple[Reading, list[Operator], list[Operator]]] = []
    for x in conditionals:
        condition = as_value(x.meas_val).reading
        if groups and condition == groups[-1][0] and not groups[-1][2]:
            groups[-1][1].append(x.base)
        elif groups and condition.expr == op("not", groups[-1][0].expr):
            groups[-1][2].append(x.base)
        else:
            groups.append((condition, [x.base], []))
    return [Switch(map(_section, both), SwitchSpec("a qml.cond", (x,))) for x, *both in groups]


def _plain(x: Operator) -> list[Operator]:
    if type(x) in _ORDINARY and not any(map(is_measured, x.data)):
        return [x]
    if isinstance(x, MidMeasure):
        spec = MeasurementSpec(Var(x.meas_uid), None, x.reset, x.postselect)
        basis = x.diagonalizing_gates() if isinstance(x, ParametricMidMeasure) else []
        return [*basis, Measurement(x.wires, spec)]
    if isinstance(x, PauliMeasure):
        word = qml.matrix(qml.pauli.string_to_pauli_word(x.pauli_word), range(len(x.wires)))
        operators = tuple(Matrix((np.eye(len(word)) + sign * word) / 2) for sign in (1, -1))
        spec = MeasurementSpec(Var(x.meas_uid), operators, False, x.postselect)
        return [Measurement(x.wires, spec)]
    base = x
    while isinstance(base, SymbolicOp):
        base = base.base
    if isinstance(base, Marker) and base is not x:
        raise not_unitary(f"`{x.name}`", "a loop, a branch or an assignment")
    if isinstance(x, Marker):  # its stand-ins are gone, and so is the need for its wires
        x = copy(x)
        x.announces, x.recording, x.mapped = (), None, None
    if isinstance(x, Construct) or not any(map(is_measured, x.data)):
        return [frozen_evolution(x)]
    return _computed(with_our_values(x))


def _computed(gate: Operator) -> list[Operator]:
    """A gate with measurement values among its angles."""
    if has_angles(gate):
        angles = tuple((as_value if is_measured(x) else operand)(x).reading for x in gate.data)
        return [Computed(gate.wires, ComputedSpec(bound(gate, [1.0] * len(angles)), angles))]
    if gate.has_decomposition and not isinstance(gate, (Channel, *GIVEN_BY_MATRIX)):
        return list(_section(gate.decomposition()))
    raise ValueError(
        f"A parameter of `{gate.name}` is a measurement value, but only the angle of a gate with a "
        "generator can be. Choose among fixed operators with qw.switch."
    )
