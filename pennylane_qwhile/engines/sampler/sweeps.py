"""Passes over a state, grouped so that a block of it stays in the cache for several."""

from collections.abc import Sequence
from itertools import accumulate
from operator import or_
from typing import NamedTuple

import numpy as np

from .layout import Pass, address
from .operators import Operator

BLOCK_QUBITS = 14  # 256 KiB of a state, which stay in a core's own cache
_RUN_QUBITS = 8  # the lowest are in every block, so that memory is read in long runs

Step = tuple[Pass, Operator, int]  # the last is the address of the sums, if there are any


class Segment(NamedTuple):
    """Passes that act within the qubits `inner`, and so all finish one block before the next."""

    passes: np.ndarray  # rows: a kind, an operator's address, where its sums go, and `reached`
    address: int
    inner: int
    cost: int  # the passes' work for one group of blocks


class Sweep:
    """Steps in segments. One may overtake those that have no qubit in common with it.

    Each pass notes the qubits that the gates have `reached`, its own included. Where another one
    began in a basis state it is still there, and the pass skips its other value. Steps that go
    `backward` undo gates, so theirs are those that are yet to be undone.
    """

    def __init__(self, steps: Sequence[Step], qubits: int, backward: bool = False) -> None:
        self._steps = steps  # they own the memory that the rows point to
        groups = _grouped(steps, qubits)
        targets = [x.targets for _, taken in groups for _, x, _ in taken]
        order = slice(None, None, -1 if backward else 1)
        reached = list(accumulate(targets[order], or_))
        self.targets, each = reached[-1] if reached else 0, iter(reached[order])
        self.segments: list[Segment] = []
        for inner, taken in groups:
            rows = np.array([(kind, x.address, to, next(each)) for kind, x, to in taken], np.int64)
            cost = sum(x.work for _, x, _ in taken)
            self.segments.append(Segment(rows, address(rows), inner, cost))


def _grouped(steps: Sequence[Step], qubits: int) -> list[tuple[int, list[Step]]]:
    result = []
    while steps:
        inner, blocked = (1 << min(qubits, _RUN_QUBITS)) - 1, 0
        taken, later = list[Step](), list[Step]()
        for step in steps:
            wider = inner | step[1].targets
            if step[1].qubits & blocked or (taken and wider.bit_count() > BLOCK_QUBITS):
                blocked |= step[1].qubits
                later.append(step)
            else:
                inner = wider
                taken.append(step)
        while inner.bit_count() < min(qubits, BLOCK_QUBITS):
            inner |= inner + 1
        result.append((inner, taken))
        steps = later
    return result
