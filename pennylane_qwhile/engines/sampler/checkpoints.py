"""A trajectory's steps, and as many of its earlier states as the memory allows."""

from typing import Any, NamedTuple

from .reversal import Collapse, Unitary
from .vectors import Known, Vector, Vectors


class Taken(NamedTuple):
    """A step: `scale` times an operator, if it has one. The other outcomes that shots took branch
    off in `fork`. If the step is `reversible`, the adjoint leads back to the state before it.
    """

    operator: Unitary | Collapse | None
    scale: float = 1.0
    reversible: bool = True
    fork: Any = None

    def take(self, state: Vector) -> None:
        """Apply the step to the state."""
        if self.operator is not None:
            self.operator.apply(state)
        state.scale(self.scale)

    def branch(self, state: Vector, vectors: Vectors) -> Vector:
        """The same on a copy."""
        kept = self.operator.kept if isinstance(self.operator, Collapse) else None
        self.take(twin := vectors.copy(state, within=kept))
        return twin


class Log:
    """Keeps at most `slots` states, evenly spaced. The rest are computed again when needed."""

    def __init__(self, vectors: Vectors, slots: int) -> None:
        self.steps: list[Taken] = []
        self.known: list[Known] = []  # before each step
        self.saved: dict[int, Vector] = {}  # the state before the step with this number
        self._vectors, self.slots = vectors, slots
        self._irreversible, self._stride = 0, 1

    def take(self, step: Taken, state: Vector) -> Vector:
        """Note the step, and return the state after it. The one before is used up."""
        self.known.append(state.known)
        self.steps.append(step)
        if not step.reversible:
            if not self._irreversible % self._stride and len(self.saved) >= max(self.slots // 2, 2):
                for index in list(self.saved)[1::2]:
                    self._vectors.release(self.saved.pop(index))
                self._stride *= 2
            is_due = not self._irreversible % self._stride
            self._irreversible += 1
            if is_due:
                self.saved[len(self.steps) - 1] = state
                return step.branch(state, self._vectors)
        step.take(state)
        return state

    def before_last(self) -> Vector:
        """The state before the last step, which is irreversible.

        Each replay leaves a checkpoint halfway, so n steps take about n log n to go back over.
        """
        last = len(self.steps) - 1
        if last in self.saved:
            return self.saved.pop(last)
        start = max(self.saved)
        vector = self._vectors.copy(self.saved[start])
        stops = [k for k in range(start + 1, last) if not self.steps[k].reversible]
        halves = {stops[-(len(stops) >> k) - 1] for k in range(1, len(stops).bit_length())}
        for index in range(start, last):
            if index in halves and len(self.saved) < self.slots:
                self.saved[index] = self._vectors.copy(vector)
            self.steps[index].take(vector)
        return vector
