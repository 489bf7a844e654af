"""Run the quantum functions that make up a loop or a switch, and keep what they queue."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from pennylane.exceptions import ConditionalTransformError
from pennylane.operation import Operator
from pennylane.ops import MeasurementValue

from ...errors import UnsupportedValueError
from ..refusals import PYTHON_CONTROL_FLOW
from .angles import with_our_values
from .expressions import Traced, clock
from .queues import Recording, active_recording, parts_of, require_fixed_wires
from .values import as_value

QuantumFunction = Callable[..., object]


class Section(NamedTuple):
    """A guard, a body or a branch: when it started, by `clock`, its queue, and its result."""

    start: int
    queue: Recording
    returned: object

    @property
    def operators(self) -> list[Operator]:
        """What it has queued, less what a later section has made a part of another operator."""
        return self.queue.queue


class Recorder:
    """Records the sections of the construct with this name.

    An operator belongs to the section that uses it, wherever it was built. But a `trial` leaves
    the queues around it alone.
    """

    def __init__(self, name: str, trial: bool = False) -> None:
        self.name = name
        self.sections: list[Section] = []
        outside = None if trial else active_recording()
        self._outside = [] if outside is None else [outside]

    def record(
        self,
        function: QuantumFunction,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> None:
        """Run the next section."""
        if not callable(function):
            raise TypeError(
                f"A guard, body or branch of {self.name} must be a function, not {function!r}. "
                "Pass it uncalled, or write `lambda: ...`."
            )
        queue = Recording([*(x.queue for x in self.sections), *self._outside])
        for argument in (*args, *(kwargs or {}).values()):
            if isinstance(argument, Operator):
                queue.remove(argument)
        start = next(clock)
        with queue:
            returned = self._call(function, args, kwargs or {})
        for item in queue.queue:
            if not isinstance(item, Operator):
                raise ValueError(
                    f"{item} stands inside {self.name}. Return it from the QNode instead; "
                    "inside, measure with qml.measure or qw.measure."
                )
            require_fixed_wires(item, self.name)
            # `qml.cond`, `qml.ctrl` and `qml.adjoint` record a function where we don't see it.
            for part in parts_of(item):
                for related in queue.related:
                    related.remove(part)
        self.sections.append(Section(start, queue, returned))

    def _call(
        self, function: QuantumFunction, args: Sequence[object], kwargs: Mapping[str, object]
    ) -> object:
        """PennyLane's own errors don't know this package's way out."""
        try:
            return function(*args, **kwargs)
        except ConditionalTransformError as error:
            raise ConditionalTransformError(
                f"In {self.name}: {error} qw.switch takes any number of branches, and they may "
                "measure."
            ) from error
        except ValueError as error:
            if "truth value of a MeasurementValue" not in str(error):
                raise
            raise UnsupportedValueError(f"In {self.name}: {PYTHON_CONTROL_FLOW}") from error

    def condition(self, part: str) -> Traced:
        """What the first section, the `part`, returned, which must be a measurement value."""
        returned = self.sections[0].returned
        if not isinstance(returned, MeasurementValue):
            raise TypeError(
                f"The {part} of {self.name} returned {returned!r}, which is fixed while the "
                "circuit is recorded. It must return a measurement value, such as "
                "`qml.measure(0) == 1`; for a fixed number of rounds use a Python `for`."
            )
        return as_value(returned).traced

    def finished(self) -> list[tuple[int, list[Operator]]]:
        """Each section's starting time and operators, to be queued between fences."""
        return [(x.start, list(map(with_our_values, x.operators))) for x in self.sections]
