"""Operators that are no gates: the edges of loops and branches, assignments, and stand-ins.

A body's gates stand on the tape itself, between fences, where PennyLane's transforms and drawings
find them. A marker spans all wires, so no pass moves a gate across it, and PennyLane's circuit
graph sees that a loop can pass a count to any wire.
"""

from __future__ import annotations

import weakref
from collections.abc import Hashable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass, field
from itertools import count
from math import inf
from typing import Any, ClassVar, Self

from pennylane.allocation import Allocate, Deallocate, DynamicWire
from pennylane.operation import Operator
from pennylane.ops import MidMeasure
from pennylane.queuing import AnnotatedQueue, QueuingManager
from pennylane.resource import Resources, ResourcesOperation
from pennylane.wires import Wires

from ..language import Expr, Var
from ..language.ranges import Interval
from . import callers
from .operators import ONLY_HERE, Construct, repeated_gate

# Orders the reads of a variable against the assignments and the fences, as they are recorded.
clock = count()


@dataclass(frozen=True)
class Reading:
    """An expression of outcomes. It holds no operator.

    The variable "v@t" is v as it was at the time t, and `Param(k)` is `numbers[k]`: a tensor, and
    the line where it came in. Each of `checks` is a condition that is an error, with its message.
    """

    expr: Expr
    checks: tuple[tuple[Expr, str], ...] = ()
    numbers: Mapping[int, tuple[Any, str]] = field(default_factory=dict, compare=False, repr=False)


class Recording:
    """What was recorded in one queue. A marker's wires are known only once that is complete."""

    _latest: ClassVar[Any] = None

    def __init__(self, queue: AnnotatedQueue) -> None:
        self._queue = queue
        self._complete = False
        self._wires: dict[int, Wires] = {}
        self._sections: dict[int, Hashable] = {}

    @classmethod
    def of(cls, queue: AnnotatedQueue) -> Recording:
        """The one that the queue's markers share."""
        if (latest := cls._latest and cls._latest()) is None or latest._queue is not queue:
            cls._latest = weakref.ref(latest := cls(queue))
        return latest

    def wires(self, marker: Marker) -> Wires:
        """All the wires, by first appearance; and the allocated ones that are in use there."""
        self._read()
        return self._wires.get(marker.key, Wires([]))

    def section(self, op: Operator, default: Hashable) -> Hashable:
        """The key of the fence that opened this very object's section, or None outside all."""
        self._read()
        return self._sections.get(id(op), default)

    def _read(self) -> None:
        if self._complete:
            return
        self._complete = not any(x is self._queue for x in QueuingManager._active_contexts)
        items = self._queue.queue
        labels = (w for x in items if not isinstance(x, Marker) for w in x.wires.labels)
        fixed = [w for w in dict.fromkeys(labels) if not isinstance(w, DynamicWire)]
        wires, open_sections = Wires([w for w in fixed if w is not callers.NO_WIRE]), [None]
        for x in items:
            if type(x) in (Allocate, Deallocate):
                wires = wires + x.wires if isinstance(x, Allocate) else _without(wires, x.wires)
            if isinstance(x, Marker):
                self._wires[x.key] = wires
            if isinstance(x, Fence):
                open_sections[max(len(open_sections) - bool(x.spec.place), 1) :] = x.opens
            self._sections[id(x)] = open_sections[-1]


def _without(wires: Wires, others: Wires) -> Wires:
    return Wires([w for w in wires if w not in others])


class Marker(Construct, ResourcesOperation):
    """`announces` names the outcomes whose stand-ins must follow directly."""

    grad_method = None
    recording: Recording | None = None
    mapped: Wires | None = None  # the wires, once a transform has chosen them

    def __init__(self, spec: Any = None, announces: tuple[str, ...] = ()) -> None:
        self._name, self._id, self._pauli_rep, self.data = type(self).__name__, None, None, ()
        self._batch_size, self._ndim_params = None, ()
        self.grad_recipe: list[Any] = []
        self._hyperparameters = {"spec": spec}
        self.announces, self.key = announces, next(clock)  # which copies share
        self.time = self.key

    def queue(self, context: Any = QueuingManager) -> Self:
        context.append(self)
        if isinstance(queue := QueuingManager.active_context(), AnnotatedQueue):
            self.recording = Recording.of(queue)
        return self

    @property
    def _wires(self) -> Wires:
        if (wires := self._for_caller()) is not None:
            return wires
        return self._spanned() if self.mapped is None else self.mapped

    def _spanned(self) -> Wires:
        return self.recording.wires(self) if self.recording else Wires([])

    def _for_caller(self) -> Wires | None:
        """No real wires for a transform that would put noise on this operator."""
        for frame in callers.watched_frames():
            if frame.f_code in callers.NOISE_WIRES:
                if any(x is self for x in frame.f_locals.values()):
                    self._meets_noise()
                    return callers.NOISE_WIRES[frame.f_code]
            elif frame.f_code in callers.SHIFT_RULES:
                self._meets_rule(frame.f_locals)
            elif frame.f_code in callers.UNITARY_METHODS:
                name, way_out = callers.UNITARY_METHODS[frame.f_code]
                raise ValueError(
                    f"{name} takes the circuit for one unitary, but it has {self.construct}, "
                    f"which measures or branches. {way_out}"
                )
        return None

    @property
    def construct(self) -> str:
        """What this is a part of, for errors."""
        return "a count or an outcome"

    @property
    def name(self) -> str:
        self._for_caller()
        return self._name

    def _meets_noise(self) -> None:
        pass

    def _meets_rule(self, arguments: Mapping[str, Any]) -> None:
        pass

    @property
    def has_decomposition(self) -> bool:
        self._for_caller()  # a transform asks for this, for the name or for the wires
        return False

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> Self:
        new = copy(self)
        new.mapped = Wires([wire_map.get(w, w) for w in self.wires])
        return new

    def __copy__(self) -> Self:
        new = object.__new__(type(self))
        new.__dict__.update(self.__dict__)
        return new

    def __deepcopy__(self, memo: Any) -> Self:
        return copy(self)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"recording": None, "mapped": self.wires}

    def _flatten(self) -> tuple[Any, Any]:
        return (), (self,)

    @classmethod
    def _unflatten(cls, data: Any, metadata: Any) -> Self:
        return metadata[0]

    @property
    def hash(self) -> int:
        return hash((self._name, self.key))

    def resources(self) -> Resources:
        return Resources()

    def label(self, *_: Any, **__: Any) -> str:
        return ""


@dataclass(frozen=True)
class FenceSpec:
    """The fence number `place`, from 0 to `sections`, of the construct that `block` describes."""

    block: Any
    place: int
    sections: int
    word: str  # for drawings


class Fence(Marker):
    """An edge of a loop's guard or body, or of a branch."""

    @property
    def opens(self) -> list[Any]:
        """The section that starts here, if one does."""
        return [self.key] * (self.spec.place < self.spec.sections)

    def label(self, *_: Any, **__: Any) -> str:
        return self.spec.word

    def __repr__(self) -> str:
        return f"Fence({self.spec.block.name}; {ONLY_HERE})"

    @property
    def construct(self) -> str:
        return self.spec.block.name

    def _meets_rule(self, arguments: Mapping[str, Any]) -> None:
        if not self.spec.block.repeats or self.spec.place:
            return
        tape, chosen = arguments["tape"], arguments.get("argnum")
        trained = tape.trainable_params
        if chosen is not None:
            trained = [trained[k] for k in ([chosen] if isinstance(chosen, int) else chosen)]
        inside = set(self._inside(tape.operations))
        for info in (tape.par_info[k] for k in trained):
            if info["op_idx"] in inside:
                raise repeated_gate(f"`{info['op'].name}` in the loop at {self.spec.block.where}")

    def _inside(self, operators: list[Operator]) -> Iterator[int]:
        inside = False
        for k, op in enumerate(operators):
            if isinstance(op, Fence) and op.spec.block is self.spec.block:
                inside = bool(op.opens)
            elif inside:
                yield k


@dataclass(frozen=True)
class UpdateSpec:
    """Set `var` to the value."""

    var: Var
    value: Reading
    word: str
    where: str = ""


class Update(Marker):
    """An assignment to a `Counter` or a `Variable`."""

    def label(self, *_: Any, **__: Any) -> str:
        return self.spec.word


class Link(Marker):
    """Follows an operator that has outcomes. `spec` names it, if it hides gates from transforms."""

    def _meets_noise(self) -> None:
        if self.spec:
            raise ValueError(
                f"A noise transform can't reach the gates of {self.spec}, so they would run "
                "without noise. Write that part with PennyLane's operators and qw.while_loop."
            )


class Outcome(Marker, MidMeasure):
    """Stands in for a count or a variable where PennyLane expects a mid-circuit measurement.

    It does nothing. PennyLane's drawer and circuit graph look for the source of every measurement
    value among the tape's mid-circuit measurements. `assigned` lists a variable's values so far.
    """

    def __init__(self, var: Var, bounds: Interval = (0, inf)) -> None:
        Marker.__init__(self)
        self._hyperparameters |= {"reset": False, "postselect": None, "meas_uid": var.name}
        self.var, self.bounds, self.assigned = var, bounds, list[Any]()

    def _spanned(self) -> Wires:
        return super()._spanned()[-1:]

    @property
    def hash(self) -> int:
        return hash(self.meas_uid)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MidMeasure) and other.meas_uid == self.meas_uid
