"""The queues in which our constructs are recorded.

The first construct in one of PennyLane's queues puts a `Recording` in that queue's place on
PennyLane's stack, through its public `QueuingManager`. The queue's owner pops the stack as usual,
and finds in its queue what the recording has passed on.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from itertools import dropwhile
from typing import TypeAlias

from pennylane.allocation import Allocate, Deallocate, DynamicWire
from pennylane.exceptions import ConditionalTransformError
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.ops import CompositeOp, MeasurementValue
from pennylane.queuing import AnnotatedQueue, QueuingManager
from pennylane.wires import Wires

from ...errors import UnsupportedValueError
from ..compat.cond import WholeBranch, cond_that_records
from ..compat.stack import user_line
from ..compat.transforms import NO_WIRE
from .angles import COMMON_GATES, has_computed_angle, with_our_values
from .constructs import Construct
from .expressions import TracedVar, clock
from .markers import Fence, FenceSpec, Link, LoopSpec, Marker, Outcome, SwitchSpec
from .values import as_value

Queued: TypeAlias = Operator | MeasurementProcess


class Recording(AnnotatedQueue):
    """A queue that holds markers, and tells them their wires.

    Attributes:
        related: The queues in which an operator that is used here may have been built. PennyLane
            takes an operator off the queue when it becomes part of another, as `h` does in
            `qml.evolve(h, t)`, and that must reach the place where it was built.
        cond_times: For each call of `qml.cond` from here whose branches hold a construct, a time
            before the first of those.
    """

    def __init__(self, related: Sequence[AnnotatedQueue] = ()) -> None:
        super().__init__()
        self.related = list(related)
        self.cond_times: dict[Hashable, int] = {}
        self._spans: dict[int, Wires] | None = None
        self._sections: dict[int, int | None] = {}

    def append(self, obj: Queued, **kwargs: object) -> None:
        self._spans = None
        super().append(obj, **kwargs)

    def remove(self, obj: Queued) -> None:
        self._spans = None
        if obj in self:
            super().remove(obj)
            return
        for queue in self.related:
            queue.remove(obj)

    def wires_at(self, marker: Marker) -> Wires:
        """All the wires, by first appearance; and the allocated ones that are in use there."""
        return self._surveyed().get(marker.key, Wires([]))

    def section_of(self, op: Operator, default: int | None) -> int | None:
        """The key of the fence that opened this very object's section, or None outside all."""
        self._surveyed()
        return self._sections.get(id(op), default)

    def _surveyed(self) -> dict[int, Wires]:
        if self._spans is not None:
            return self._spans
        items, by_marker = self.queue, {}
        labels = (w for x in items if not isinstance(x, Marker) for w in x.wires.labels)
        wires = Wires(
            [w for w in dict.fromkeys(labels) if not (isinstance(w, DynamicWire) or w is NO_WIRE)]
        )
        open_sections: list[int | None] = [None]
        self._sections = {}
        for x in items:
            if type(x) is Allocate:
                wires = wires + x.wires
            elif type(x) is Deallocate:
                wires = Wires([w for w in wires if w not in x.wires])
            elif isinstance(x, Marker):
                by_marker[x.key] = wires
            if isinstance(x, Fence):
                if x.spec.place and len(open_sections) > 1:
                    open_sections.pop()
                if x.opens:
                    open_sections.append(x.key)
            self._sections[id(x)] = open_sections[-1]
        self._spans = by_marker
        return by_marker


class _Mirror(Recording):
    """Stands in for a QNode's queue, or any other of PennyLane's, and keeps it up to date."""

    def __init__(self, original: AnnotatedQueue | None = None) -> None:
        super().__init__()
        self._original = AnnotatedQueue() if original is None else original
        self._has_results = False
        for obj, info in self._original.items():
            self[obj] = info

    def append(self, obj: Queued, **kwargs: object) -> None:
        if isinstance(obj, MeasurementProcess) and not self._has_results:
            self._has_results = True  # so the gates are complete, and no transform has seen them
            self._set_computed_gates_apart()
            self.cond_times.clear()  # whose keys keep the callers' variables alive
        super().append(obj, **kwargs)
        self._original.append(obj, **kwargs)

    def remove(self, obj: Queued) -> None:
        super().remove(obj)
        self._original.remove(obj)

    def _set_computed_gates_apart(self) -> None:
        """A pass that merges or cancels two gates would take their angles for numbers."""
        items = list(dropwhile(lambda op: not has_computed_angle(op), self.queue))
        for op in items:
            self.remove(op)
        for op in items:
            is_computed = has_computed_angle(op) and bool(op.wires)
            for x in (_link_on(op), with_our_values(op), _link_on(op)) if is_computed else (op,):
                self.append(x)


def _link_on(op: Operator) -> Link:
    link = Link()
    link.mapped = op.wires
    return link


class _CondBranch(Recording):
    """Collects a branch of `qml.cond`, which sees only one operator in its place."""

    def __init__(self, original: AnnotatedQueue, outside: Recording | None) -> None:
        super().__init__([] if outside is None else [outside])
        self.start = next(clock)
        self._description = f"the qml.cond at {user_line()}"
        for obj, info in original.items():
            self[obj] = info
            original.remove(obj)
        original.append(WholeBranch(self._queue_between_fences))

    def _queue_between_fences(self, condition: MeasurementValue) -> None:
        if not all(isinstance(x, Operator) for x in self.queue):
            raise ConditionalTransformError(
                f"A branch of {self._description} has a result, such as qml.expval. "
                "Return that from the QNode instead."
            )
        spec = SwitchSpec(self._description, (as_value(condition).traced,))
        queue_block(spec, [(self.start, self.queue)], ["if", "end"])


def active_recording() -> Recording | None:
    """The queue that is recording, once it and all around it are `Recording`s."""
    queue = QueuingManager.active_context()
    if queue is None or isinstance(queue, Recording):
        return queue
    QueuingManager.remove_active_queue()
    outside = active_recording()
    recording: Recording
    if QueuingManager.recording() and (cond := cond_that_records(queue)) is not None:
        assert outside is not None
        outside.cond_times.setdefault(cond, next(clock))
        recording = _CondBranch(queue, outside)
    else:
        recording = _Mirror(queue)
    QueuingManager.add_active_queue(recording)
    return recording


def queue_all(operators: Sequence[Operator], outcomes: Sequence[Outcome] = ()) -> None:
    """Queue operators that end in a marker, and the stand-ins that this marker announces."""
    if outcomes:
        operators[-1].announces = tuple(x.meas_uid for x in outcomes)
    if (recording := active_recording()) is None:
        return
    for op in (*operators, *outcomes):
        if isinstance(op, Marker):
            op.recording = recording
        recording.append(op)


def queue_block(
    spec: LoopSpec | SwitchSpec,
    sections: Sequence[tuple[int, Sequence[Operator]]],
    words: Sequence[str],
    outcome: Outcome | None = None,
) -> None:
    """Queue sections, each with its starting time, between fences that `words` label."""
    operators: list[Operator] = []
    ends: tuple[int, Sequence[Operator]] = next(clock), ()
    for place, (word, (time, section)) in enumerate(zip(words, [*sections, ends], strict=True)):
        fence = Fence(FenceSpec(spec, place, len(sections), word))
        fence.time = time
        operators += [fence, *section]
    # Even a branch has a stand-in: whatever a transform puts before it, it has put on the fence.
    queue_all(operators, [outcome or Outcome(TracedVar("unread"))])


def require_fixed_wires(op: Operator, place: str) -> None:
    """PennyLane takes a measurement value for a label like any other."""
    if not isinstance(op, Marker) and any(isinstance(x, MeasurementValue) for x in op.wires.labels):
        raise UnsupportedValueError(
            f"A wire of `{op.name}` in {place} is a measurement value, but wires must be known in "
            "advance. Choose among them with qw.switch, or with `if` under @qw.autograph."
        )


def parts_of(op: Operator) -> Iterator[Operator]:
    """The operators that this one is built from, at any depth."""
    if isinstance(op, Construct) or type(op) in COMMON_GATES:
        return
    operands = op.operands if isinstance(op, CompositeOp) else ()
    for setting in (*op.hyperparameters.values(), *operands):
        for part in setting if isinstance(setting, list | tuple) else [setting]:
            if isinstance(part, Operator):
                yield part
                yield from parts_of(part)
