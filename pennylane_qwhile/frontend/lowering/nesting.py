"""From a flat tape to nested operators, checking that no transform has broken a loop on the way."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from copy import copy
from itertools import groupby, takewhile
from typing import NamedTuple

from pennylane.allocation import DynamicWire
from pennylane.operation import Operator
from pennylane.ops import Conditional

from ...errors import UnsupportedValueError
from ...language import op
from ..compat.stack import user_line
from ..compat.transforms import NO_WIRE
from ..tracing.expressions import Traced
from ..tracing.markers import Fence, Link, LoopSpec, Marker, Outcome, SwitchSpec
from ..tracing.queues import Recording, parts_of, require_fixed_wires
from ..tracing.values import as_value
from .blocks import Loop, Operators, Switch

_LEAVE_OUT = (
    "Leave that transform out, or apply it to the gates alone: as a decorator of a function that "
    "the body calls."
)


def _broken(effect: str, way_out: str = _LEAVE_OUT) -> UnsupportedValueError:
    """The error for what a transform has done."""
    return UnsupportedValueError(
        f"A transform has {effect}, so the result would be wrong. {way_out}"
    )


class _Open(NamedTuple):
    """A construct whose last fence has yet to come."""

    fences: list[Fence]
    sections: list[list[Operator]]


def nested(operators: Iterable[Operator]) -> Operators:
    """The operators with a `Loop` or a `Switch` for each run of fences, and of `Conditional`s."""
    for x in (operators := list(operators)):
        require_fixed_wires(x, "this circuit")
    operators = [x for x in operators if isinstance(x, Marker) or NO_WIRE not in x.wires.labels]
    _warn_of_gates_that_run_twice(operators)
    queues = (x.recording for x in operators if isinstance(x, Fence) and x.recording is not None)
    recordings = list({id(x): x for x in queues}.values())
    stack = [_Open([], [[]])]
    for x in _without_stand_ins(operators):
        if isinstance(x, Fence):
            _pass(x, stack)
        elif not isinstance(x, Link):
            _check_place(x, stack[-1].fences, recordings)
            stack[-1].sections[-1].append(_detached(x) if isinstance(x, Marker) else x)
    if fences := stack[-1].fences:
        raise _broken(
            f"cut {fences[0].construct} short, as qml.snapshots does at a Snapshot in it",
            "A loop has no one state in its course. Move the Snapshot or the cut outside.",
        )
    return _with_switches(stack[0].sections[0])


def _warn_of_gates_that_run_twice(operators: Sequence[Operator]) -> None:
    """We keep to PennyLane's devices here, as such a program need have nothing of ours in it."""
    parts = {id(part) for x in operators if type(x) is Conditional for part in parts_of(x.base)}
    for x in operators if parts else ():
        if id(x) in parts:
            user_line().warn(
                f"`{x}` is a part of an operator under qml.cond, but was built outside the branch. "
                "So it also runs as a gate where it was built, as on PennyLane's own devices. If "
                "that is not meant, build it inside the branch, or use qw.switch."
            )


def _detached(marker: Marker) -> Marker:
    """Its stand-ins are gone, and so is the need for its wires."""
    marker = copy(marker)
    marker.announces, marker.recording, marker.mapped = (), None, None
    return marker


def _without_stand_ins(operators: Sequence[Operator]) -> Iterator[Operator]:
    k = 0
    while k < len(operators):
        x, k = operators[k], k + 1
        if isinstance(x, Outcome):
            raise _broken("moved or removed the end of a loop or a branch, or an assignment")
        if isinstance(x, Marker) and x.announces:
            following = operators[k : k + len(x.announces)]
            found = [y.meas_uid for y in takewhile(lambda y: isinstance(y, Outcome), following)]
            if tuple(found) != x.announces:
                raise _misplaced(x, operators[k + len(found) :], set(x.announces) - set(found))
            k += len(found)
        yield x


def _misplaced(marker: Marker, later: Sequence[Operator], missing: set[str]) -> Exception:
    if any(isinstance(x, Outcome) and x.meas_uid in missing for x in later):
        return _broken(
            f"put `{later[0].name}` on the edge of {marker.construct}, which is no gate",
            "If it is a noise model, let its condition pick gates, as qml.noise.op_in does.",
        )
    return _broken(
        f"replaced or removed the measurements of {marker.construct}, as defer_measurements does",
        "This device measures in mid-circuit by itself. Leave that transform out.",
    )


def _pass(fence: Fence, stack: list[_Open]) -> None:
    block = fence.spec.block
    if not fence.spec.place:
        stack.append(_Open([], []))
    fences, sections = stack[-1]
    if len(fences) != fence.spec.place or any(x.spec.block is not block for x in fences):
        raise _broken(f"removed or reordered the edges of {block.name}")
    if fences and _fixed_wires(fence) != _fixed_wires(fences[0]):
        raise _broken(f"exchanged wires in the middle of {block.name}, as undo_swaps does")
    fences.append(fence)
    if fence.opens:
        sections.append([])
        return
    stack.pop()
    kind = Loop if isinstance(block, LoopSpec) else Switch
    whole = kind(block, map(_with_switches, sections), [x.time for x in fences])
    stack[-1].sections[-1].append(whole)


def _fixed_wires(fence: Fence) -> list[Hashable]:
    return [w for w in fence.wires if not isinstance(w, DynamicWire)]


def _check_place(x: Operator, fences: Sequence[Fence], recordings: Sequence[Recording]) -> None:
    """An operator that a transform has left as it was must be where it was recorded."""
    here = fences[-1].key if fences else None
    for recording in recordings:
        if recording.section_of(x, here) != here:
            edge = fences[-1].construct if fences else "a loop or a branch"
            raise _broken(f"moved `{x.name}` across the edge of {edge}")


def _with_switches(operators: Iterable[Operator]) -> Operators:
    result: list[Operator] = []
    for is_conditional, run in groupby(operators, lambda x: type(x) is Conditional):
        members = list(run)
        result += _switches(members) if is_conditional else members
    return tuple(result)


class _Cond(NamedTuple):
    condition: Traced
    then: list[Operator]
    otherwise: list[Operator]


def _switches(conditionals: Iterable[Conditional]) -> Iterator[Switch]:
    """Regroup what `qml.cond` split up by gate."""
    conds: list[_Cond] = []
    for x in conditionals:
        condition = as_value(x.meas_val).traced
        if conds and condition == conds[-1].condition and not conds[-1].otherwise:
            conds[-1].then.append(x.base)
        elif conds and condition.expr == op("not", conds[-1].condition.expr):
            conds[-1].otherwise.append(x.base)
        else:
            conds.append(_Cond(condition, [x.base], []))
    for condition, *branches in conds:
        yield Switch(SwitchSpec("a qml.cond", (condition,)), map(_with_switches, branches))
