"""Record the quantum functions that make up a loop or a branch."""

import os
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Conditional, MeasurementValue, MidMeasure, PauliMeasure
from pennylane.queuing import AnnotatedQueue, QueuingManager

from ..language import Matrix, Var
from .blocks import Section, Switch
from .evolutions import frozen_evolution
from .operators import Construct, Link, Measurement, MeasurementSpec
from .values import PYTHON_CONTROL_FLOW, Echo, Outcome, Reading, Value, as_value, bounds_of

_LIBRARIES = tuple(
    directory + os.sep
    for directory in (os.path.dirname(os.path.dirname(__file__)), os.path.dirname(qml.__file__))
)


def caller() -> str:
    """The file and line of the user's code that is running."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame = frame.f_back
    return f"{os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno}"


def refuse_capture(name: str) -> None:
    """Program capture would need a primitive for every construct, and there are none."""
    if qml.capture.enabled():
        raise NotImplementedError(
            f"{name} does not work with program capture. Call qml.capture.disable() first."
        )


class Recorder:
    """Records the sections of one construct, and notes which outcomes they define."""

    def __init__(self, name: str, where: str) -> None:
        refuse_capture(name)
        self.name, self.where = f"the {name} at {where}", where
        # Weak, since an outcome that nobody holds afterwards needs no stand-in on the tape.
        self.outcomes: list[weakref.ref[Any]] = []

    def record(
        self, function: Callable[..., Any], *args: Any, **kwargs: Any
    ) -> tuple[Section, Any]:
        """The operators that the function queues, and what it returns."""
        if not callable(function):
            raise TypeError(
                f"A guard, body or branch of {self.name} must be a function, not {function!r}. "
                "Pass it uncalled, or write `lambda: ...`."
            )
        for argument in (*args, *kwargs.values()):
            if isinstance(argument, Operator):
                QueuingManager.remove(argument)
        with _Queue(self) as queue:
            try:
                returned = function(*args, **kwargs)
            except ValueError as error:
                if "truth value of a MeasurementValue" not in str(error):
                    raise
                raise ValueError(f"In {self.name}: {PYTHON_CONTROL_FLOW}") from error
        for item in queue.queue:
            if not isinstance(item, Operator):
                raise ValueError(
                    f"{item} stands inside {self.name}. Return it from the QNode instead; "
                    "inside, measure with qml.measure or qw.measure."
                )
            if isinstance(item, MidMeasure | PauliMeasure):
                self.outcomes.append(weakref.ref(item))
        return structured(queue.queue), returned

    def condition(
        self, part: str, function: Any, *args: Any, **kwargs: Any
    ) -> tuple[Section, Reading]:
        """Record a function that must return a measurement value."""
        section, returned = self.record(function, *args, **kwargs)
        if not isinstance(returned, MeasurementValue):
            raise TypeError(
                f"The {part} of {self.name} returned {returned!r}, which is fixed while the "
                "circuit is recorded. It must return a measurement value, such as "
                "`qml.measure(0) == 1`; for a fixed number of rounds use a Python `for`."
            )
        return section, as_value(returned).reading

    def finish(self, wires: Any, *own: Outcome) -> None:
        """Call this once the construct is queued."""
        announce(wires, [*own, *(x for ref in self.outcomes if (x := ref()) is not None)])


class _Queue(AnnotatedQueue):
    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder


def _queues() -> list[AnnotatedQueue]:
    return QueuingManager._active_contexts  # PennyLane offers only the innermost in public


def enclosing() -> Recorder | None:
    """The recorder of the innermost construct that is being recorded."""
    return next((q.recorder for q in reversed(_queues()) if isinstance(q, _Queue)), None)


def some_wire() -> list[Any]:
    """A wire that is in use already, if there is one: PennyLane cannot draw without."""
    items = (item for queue in _queues() for item in reversed(queue.queue))
    return next(([item.wires[0]] for item in items if len(item.wires)), [])


def announce(wires: Sequence[Any], outcomes: Sequence[Any]) -> None:
    """Put stand-ins for these outcomes on the outermost tape; `qml.cond` would reject them."""
    if recorder := enclosing():
        recorder.outcomes += map(weakref.ref, outcomes)
        return
    anchor = list(wires)[-1:] or some_wire()
    if not (anchor and _queues()):
        return
    with QueuingManager.stop_recording():
        operators = [*stand_ins(outcomes, anchor), Link([], None)]
    for op in operators:
        _queues()[0].append(op)


def stand_ins(outcomes: Iterable[Any], anchor: Sequence[Any]) -> Iterator[Operator]:
    """One for each of these outcomes, on the wire `anchor` unless it has a wire of its own."""
    for outcome in {x.meas_uid: x for x in outcomes}.values():
        if isinstance(outcome, Outcome):
            yield Outcome(anchor, outcome.meas_uid, bounds_of(outcome))
        elif type(outcome) is MidMeasure:
            yield Echo(outcome.wires, outcome.meas_uid, (0, 1))


def structured(operators: Iterable[Operator]) -> Section:
    """Replace PennyLane's measurements and conditionals by operators that hold no closures."""
    result: list[Operator] = []
    real = (op for op in operators if not isinstance(op, Outcome | Link))
    with QueuingManager.stop_recording():
        for conditional, run in groupby(real, lambda op: isinstance(op, Conditional)):
            result += (_switches if conditional else partial(map, _plain))(run)
    return tuple(result)


def _plain(op: Operator) -> Operator:
    if isinstance(op, MidMeasure):
        return Measurement(
            op.wires, MeasurementSpec(Var(op.meas_uid), None, op.reset, op.postselect)
        )
    if isinstance(op, PauliMeasure):
        word = qml.matrix(qml.pauli.string_to_pauli_word(op.pauli_word), range(len(op.wires)))
        operators = tuple(Matrix((np.eye(len(word)) + sign * word) / 2) for sign in (1, -1))
        return Measurement(
            op.wires, MeasurementSpec(Var(op.meas_uid), operators, False, op.postselect)
        )
    if not isinstance(op, Construct) and any(isinstance(x, MeasurementValue) for x in op.data):
        raise ValueError(
            f"An angle of `{op.name}` is a measurement value. Angles are fixed while a circuit "
            "runs: choose among gates with qw.switch."
        )
    return frozen_evolution(op)


def _switches(conditionals: Iterable[Conditional]) -> list[Switch]:
    """Regroup what `qml.cond` split up by gate: a branch may change the count that it tested."""
    groups: list[tuple[Value, list[Operator], list[Operator]]] = []
    for op in conditionals:
        value = as_value(op.meas_val)
        ours = isinstance(op.meas_val, Value)
        if groups:
            test, then, otherwise = groups[-1]
            same = value.serial == test.serial if ours else value.reading == test.reading
            if same and not otherwise:
                then.append(op.base)
                continue
            if value.negates == test.serial:
                otherwise.append(op.base)
                continue
        groups.append((value, [op.base], []))
    return [Switch(map(structured, branches), (test.reading,)) for test, *branches in groups]
