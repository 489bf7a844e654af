"""Whole state vectors in the kernels' layout, for the engines that steer them from Python."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy

from . import entry
from .layout import AMPLITUDE_BYTES, BLOCK_BYTES, LANE_BITS, LANES, TILE, Pass, address, allocate
from .operators import Operator

_BLOCK_QUBITS = 14  # 256 KiB of a state, which stay in a core's own cache
_RUN_QUBITS = 8  # the lowest are in every block, so that memory is read in long runs


class Segment(NamedTuple):
    """Passes that act within the qubits `inner`, and so all finish one block before the next."""

    passes: np.ndarray  # rows of a kind, an operator's address, and where its sums go
    address: int
    inner: int
    cost: int  # the passes' work for one group of blocks


Step = tuple[Pass, Operator, int]  # the last is the address of the sums, if there are any


def segments(steps: Sequence[Step], qubits: int) -> list[Segment]:
    """Share out the steps. One may overtake those that have no qubit in common with it."""
    result = []
    while steps:
        inner, blocked = (1 << min(qubits, _RUN_QUBITS)) - 1, 0
        taken, later = list[Step](), list[Step]()
        for step in steps:
            wider = inner | step[1].targets
            if step[1].qubits & blocked or (taken and wider.bit_count() > _BLOCK_QUBITS):
                blocked |= step[1].qubits
                later.append(step)
            else:
                inner = wider
                taken.append(step)
        while inner.bit_count() < min(qubits, _BLOCK_QUBITS):
            inner |= inner + 1
        passes = np.array([(kind, x.address, sums) for kind, x, sums in taken], np.int64)
        result.append(Segment(passes, address(passes), inner, sum(x.work for _, x, _ in taken)))
        steps = later
    return result


class Vectors:
    """Makes vectors of real and imaginary parts, keeps used ones, and runs segments over them."""

    def __init__(self, masks: Mapping[int, int], widest: int, threads: int) -> None:
        self.masks, self.qubits = masks, max(len(masks), 3)
        self.threads = min(threads, 1 << max(self.qubits - _BLOCK_QUBITS, 0))
        self.nbytes, self.work = AMPLITUDE_BYTES << self.qubits, 0.0
        self.made = 0
        self._spare: list[np.ndarray] = []
        self._scratch = [allocate(TILE * BLOCK_BYTES << widest) for _ in range(self.threads)]
        self._addresses, self._halt = list(map(address, self._scratch)), np.zeros(1, np.int64)
        self._flag = address(self._halt)
        self._pool = ThreadPoolExecutor(self.threads - 1) if self.threads > 1 else None

    def close(self) -> None:
        """End the threads, and free the memory."""
        self._halt[0] = 1
        if self._pool:
            self._pool.shutdown()
        self._spare.clear()

    def empty(self) -> np.ndarray:
        """A vector with arbitrary contents."""
        self.made += not self._spare
        return self._spare.pop() if self._spare else allocate(2 << self.qubits, float)

    def zero_state(self) -> np.ndarray:
        """All qubits at zero."""
        vector = self.empty()
        vector.fill(0)
        vector[0] = 1
        return vector

    def copy(self, vector: np.ndarray, factor: float = 1) -> np.ndarray:
        """A multiple of the vector."""
        self.work += len(vector) / 4
        return np.multiply(vector, factor, out=self.empty())

    def add(self, total: np.ndarray, vector: np.ndarray, factor: float = 1) -> None:
        """Add a multiple of a vector, and release that."""
        daxpy(vector, total, a=factor)
        self.release(vector)

    def release(self, vector: np.ndarray) -> None:
        """Nothing will read this vector again."""
        self._spare.append(vector)

    def run(
        self, parts: Sequence[Segment], state: np.ndarray, cotangent: np.ndarray | None = None
    ) -> float:
        """Run the segments. Returns the squared norm that the passes of the kind WEIGH found."""
        first, total = address(state), 0.0
        second = first if cotangent is None else address(cotangent)
        for part in parts:
            self.work += part.cost * len(state) / 64
            arguments = part.address, len(part.passes), first, second, part.inner, self.qubits
            shares = [
                (*arguments, k, self.threads, x, self._flag) for k, x in enumerate(self._addresses)
            ]
            futures = [self._pool.submit(entry.sweep, *x) for x in shares[1:]] if self._pool else []
            try:
                total += entry.sweep(*shares[0]) + sum(x.result() for x in futures)
            except BaseException:  # the others write to memory that must outlive them
                self._halt[0] = 1
                wait(futures)
                raise
        return total

    def marginal(self, vector: np.ndarray, qubits: Sequence[int]) -> list[float]:
        """The squared norm for each basis state of these qubits, the first most significant."""
        self.work += len(vector)
        # In memory the real and imaginary parts are an axis between the lanes and the rest.
        bits = [self.masks[q].bit_length() - (self.masks[q] <= LANE_BITS) for q in qubits]
        edges = [self.qubits + 1, *sorted(bits, reverse=True)]
        sizes = [x for high, low in pairwise(edges) for x in (1 << high - low - 1, 2)]
        tensor = vector.reshape(*sizes, -1)
        axes, kept = list(range(tensor.ndim)), [2 * edges.index(bit) - 1 for bit in bits]
        return np.einsum(tensor, axes, tensor, axes, kept).ravel().tolist()

    def axes(self, qubits: Sequence[int]) -> Iterator[int]:
        """Where these qubits stand in `as_complex`, counted from the most significant."""
        return (self.qubits - self.masks[q].bit_length() for q in qubits)

    def as_complex(self, vector: np.ndarray) -> np.ndarray:
        """The amplitudes."""
        parts = vector.reshape(-1, 2, LANE_BITS + 1)
        return np.ascontiguousarray(parts.swapaxes(1, 2)).view(complex).ravel()

    def from_complex(self, amplitudes: np.ndarray) -> np.ndarray:
        """The inverse of `as_complex`."""
        vector, rows = self.empty(), amplitudes.reshape(-1, LANES)
        parts = vector.reshape(-1, 2, LANES)
        parts[:, 0], parts[:, 1] = rows.real, rows.imag
        return vector
