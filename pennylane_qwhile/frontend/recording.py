"""Record the quantum functions that make up a loop or a branch, and queue them between fences."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.exceptions import ConditionalTransformError
from pennylane.operation import Operator
from pennylane.ops import Conditional, MeasurementValue
from pennylane.queuing import AnnotatedQueue, QueuingManager

from ..language import Var
from . import pictures  # noqa: F401  (it registers how markers are drawn)
from .blocks import BlockSpec, SwitchSpec, bound
from .callers import caller, conditions
from .evolutions import frozen_evolution
from .markers import Fence, FenceSpec, Marker, Outcome, Reading, clock
from .operators import Construct
from .values import PYTHON_CONTROL_FLOW, as_value, is_measured


class Recorded(NamedTuple):
    """What a function queued, between two times of the clock, and what it returned."""

    operators: list[Operator]
    start: int
    returned: Any = None


def refuse_capture(name: str) -> None:
    """Program capture would need a primitive for every construct, and there are none."""
    if qml.capture.enabled():
        raise NotImplementedError(
            f"{name} does not work with program capture. Call qml.capture.disable() first."
        )


def record(name: str, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Recorded:
    """Run a guard, a body or a branch of the construct with this name."""
    if not callable(function):
        raise TypeError(
            f"A guard, body or branch of {name} must be a function, not {function!r}. "
            "Pass it uncalled, or write `lambda: ...`."
        )
    for argument in (*args, *kwargs.values()):
        if isinstance(argument, Operator):
            QueuingManager.remove(argument)
    start = next(clock)
    with AnnotatedQueue() as queue:
        try:
            returned = function(*args, **kwargs)
        except ConditionalTransformError as error:
            raise ConditionalTransformError(
                f"In {name}: {error} qw.switch takes any number of branches, and they may measure."
            ) from error
        except ValueError as error:
            if "truth value of a MeasurementValue" not in str(error):
                raise
            raise ValueError(f"In {name}: {PYTHON_CONTROL_FLOW}") from error
    for item in queue.queue:
        if not isinstance(item, Operator):
            raise ValueError(
                f"{item} stands inside {name}. Return it from the QNode instead; "
                "inside, measure with qml.measure or qw.measure."
            )
    return Recorded(list(map(with_our_values, queue.queue)), start, returned)


def with_our_values(op: Operator) -> Operator:
    """PennyLane can't hash or compare a gate whose angle is one of its own measurement values."""
    if isinstance(op, Construct) or not any(map(is_measured, op.data)):
        return op
    with QueuingManager.stop_recording():
        op = frozen_evolution(op)  # PennyLane can't give an evolution new parameters
    return bound(op, [as_value(x) if is_measured(x) else x for x in op.data])


def condition_of(recorded: Recorded, part: str, name: str) -> Reading:
    """What a guard or a body returned, which must be a measurement value."""
    if not isinstance(recorded.returned, MeasurementValue):
        raise TypeError(
            f"The {part} of {name} returned {recorded.returned!r}, which is fixed while the "
            "circuit is recorded. It must return a measurement value, such as "
            "`qml.measure(0) == 1`; for a fixed number of rounds use a Python `for`."
        )
    return as_value(recorded.returned).reading


def emit_block(
    spec: BlockSpec,
    sections: Sequence[Recorded],
    words: Sequence[str],
    outcome: Outcome | None = None,
    end: int | None = None,
) -> None:
    """Queue the sections with a fence before each and after the last, labelled by `words`."""
    operators: list[Operator] = []
    times = [*(x.start for x in sections), next(clock) if end is None else end]
    for place, (time, word) in enumerate(zip(times, words, strict=True)):
        operators.append(fence := Fence(FenceSpec(spec, place, len(sections), word)))
        fence.time = time
        operators += sections[place].operators if place < len(sections) else ()
    # Even a branch has a stand-in: whatever a transform puts before it, it has put on the fence.
    emit(operators, [outcome or Outcome(Var("unread"))])


def emit(operators: Sequence[Operator], outcomes: Sequence[Outcome] = ()) -> None:
    """Queue operators that end in a marker, and the stand-ins that this marker announces."""
    if outcomes:
        operators[-1].announces = tuple(x.meas_uid for x in outcomes)
    operators, active = [*operators, *outcomes], QueuingManager.active_context()
    if active is not None and any(queue is active for _, queue in conditions()):
        _Bundle([], operators)
        return
    for op in operators:
        op.queue() if isinstance(op, Marker) else QueuingManager.append(op)


class _Bundle(Construct):
    """Carries operators through `qml.cond`, which would refuse measurements and wrap each gate."""

    @property
    def _queue_category(self) -> str:
        """`Conditional` asks for this once it has queued itself. It then gives way to a branch."""
        queue = QueuingManager.active_context()
        last = next(reversed(queue)).obj if queue else None
        if isinstance(last, Conditional) and last.base is self:
            QueuingManager.remove(last)
            times = [x.time for x in self.spec if isinstance(x, Marker)]
            spec = SwitchSpec(f"the qml.cond at {caller()}", (as_value(last.meas_val).reading,))
            emit_block(spec, [Recorded(self.spec, min(times))], ["if", "end"], end=max(times))
        return "_ops"
