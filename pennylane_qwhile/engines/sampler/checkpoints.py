"""A trajectory's steps, and as many of its earlier states as the memory allows."""

from typing import Any, NamedTuple

import numpy as np

from .reversal import Collapse, Unitary
from .vectors import Vectors


class Taken(NamedTuple):
    """A step: `scale` times an operator, if it has one. The other outcomes that shots took branch
    off in `fork`. If the step is `reversible`, the adjoint leads back to the state before it.
    """

    operator: Unitary | Collapse | None
    scale: float = 1.0
    reversible: bool = True
    fork: Any = None


class Log:
    """Keeps at most `slots` states, evenly spaced. The rest are computed again when needed."""

    def __init__(self, vectors: Vectors, slots: int) -> None:
        self.steps: list[Taken] = []
        self.saved: dict[int, np.ndarray] = {}  # the state before the step with this number
        self._vectors, self.slots = vectors, slots
        self._irreversible, self._stride = 0, 1

    def note(self, step: Taken, before: np.ndarray) -> None:
        """Call this just before taking the step."""
        if not step.reversible:
            if not self._irreversible % self._stride and len(self.saved) >= max(self.slots // 2, 2):
                for index in list(self.saved)[1::2]:
                    self._vectors.release(self.saved.pop(index))
                self._stride *= 2
            if not self._irreversible % self._stride:
                self.saved[len(self.steps)] = self._vectors.copy(before)
            self._irreversible += 1
        self.steps.append(step)

    def before_last(self) -> np.ndarray:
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
            take(self.steps[index], vector, self._vectors)
        return vector


def take(step: Taken, vector: np.ndarray, vectors: Vectors) -> None:
    """Apply the step to the vector."""
    if step.operator is not None:
        vectors.run(step.operator.forward, vector)
    if step.scale != 1:
        vector *= step.scale
