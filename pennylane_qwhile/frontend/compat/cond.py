"""A loop, a measurement or an assignment in a branch of `qml.cond`.

`qml.cond` records a branch in a queue of its own, refuses it if it measures, and wraps each of its
operators in a `Conditional` that tests the condition anew. A branch with one of our constructs
must instead be tested once, and may measure. So it goes through `qml.cond` as a single operator.
"""

from collections.abc import Callable, Hashable

from pennylane.ops import Conditional, MeasurementValue
from pennylane.queuing import AnnotatedQueue, QueuingManager
from pennylane.wires import Wires

from .operators import OwnOperator
from .stack import asking_frame, frames, module_of

_COND = Conditional.__module__


def cond_that_records(queue: AnnotatedQueue) -> Hashable | None:
    """The call of a `qml.cond` whose branch this queue is for. Only the stack tells."""
    for frame in frames():
        outer = frame.f_back
        if outer and module_of(outer) == _COND and frame.f_locals.get("q") is queue:
            return outer
    return None


def cond_that_asks() -> Hashable | None:
    """The call of a `qml.cond` that is negating its condition, for its second branch."""
    frame = asking_frame()
    return frame if module_of(frame) == _COND else None


class WholeBranch(OwnOperator):
    """Stands for a branch until `qml.cond` wraps it. Then `queue_branch(condition)` takes over."""

    def __init__(self, queue_branch: Callable[[MeasurementValue], None]) -> None:
        super().__init__(None)
        self._queue_branch = queue_branch

    @property
    def wires(self) -> Wires:
        """A `Conditional` asks for these just after it has queued itself."""
        queue = QueuingManager.active_context()
        last = next(reversed(queue)).obj if queue else None
        if isinstance(last, Conditional) and last.base is self:
            QueuingManager.remove(last)
            self._queue_branch(last.meas_val)
        return Wires([])
