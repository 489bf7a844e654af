"""Whole state vectors in the kernels' layout, for the engines that steer them from Python."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from . import entry
from .layout import AMPLITUDE_BYTES, BLOCK_BYTES, LANE_BITS, LANES, TILE, address, allocate
from .sweeps import BLOCK_QUBITS, Sweep


class Known(NamedTuple):
    """Qubits that are in a basis state, and their values. None of them is a lane bit."""

    mask: int = 0
    bits: int = 0

    def without(self, mask: int) -> "Known":
        """The same, less these qubits."""
        return Known(self.mask & ~mask, self.bits & ~mask)

    def then(self, other: "Known") -> "Known":
        """The same, with the other's qubits and values."""
        return Known(self.mask | other.mask, self.bits & ~other.mask | other.bits)

    def conflicts(self, other: "Known") -> int:
        """The qubits to which the two give different values."""
        return self.mask & other.mask & (self.bits ^ other.bits)


class Vector:
    """Amplitudes that disagree with `known` count as zero, whatever the memory holds."""

    def __init__(self, qubits: int) -> None:
        self.data, self.known = allocate(2 << qubits, float), Known()
        self.address, self._qubits = address(self.data), qubits

    def part(self, known: Known, apart: int = 0) -> np.ndarray:
        """The memory that agrees with `known`, cut into axes at each of its qubits. Those of the
        mask `apart` cut it too, and have an axis of their own.
        """
        shape, index = _slices(self._qubits, known, apart)
        return self.data.reshape(shape)[index]

    def fit(self, known: Known) -> None:
        """Project onto these known qubits, and write out the zeros of all others."""
        if known == self.known:
            return
        others = self.known.mask & ~known.mask | self.known.conflicts(known)
        now = known.then(self.known)
        while qubit := others & -others:
            self.part(Known(now.mask, now.bits ^ qubit)).fill(0)
            now, others = now.without(qubit), others - qubit
        self.known = known

    def flip(self, mask: int) -> None:
        """Apply X to these known qubits."""
        if mask:
            flipped = Known(self.known.mask, self.known.bits ^ mask)
            self.part(flipped)[...], self.known = self.part(self.known), flipped

    def scale(self, factor: float) -> None:
        """Multiply in place."""
        if factor != 1:
            self.part(self.known)[...] *= factor

    def dot(self, other: "Vector") -> float:
        """The real part of the inner product. The other may know only what this one knows."""
        ours, theirs = self.part(self.known), other.part(self.known)
        axes = list(range(ours.ndim))
        return np.einsum(ours, axes, theirs, axes, [])


@lru_cache(maxsize=4096)
def _slices(qubits: int, known: Known, apart: int) -> tuple[list[int], tuple[slice | int, ...]]:
    masks = [1 << k for k in reversed(range(qubits)) if (known.mask | apart) >> k & 1]
    # In memory the real and imaginary parts are an axis between the lanes and the rest.
    edges = [qubits + 1, *(x.bit_length() - (x <= LANE_BITS) for x in masks)]
    shape = [x for high, low in pairwise(edges) for x in (1 << high - low - 1, 2)]
    index: list[slice | int] = []
    for x in masks:
        index += slice(None), int(known.bits & x > 0) if known.mask & x else slice(None)
    return [*shape, -1], tuple(index)


class Vectors:
    """Makes vectors of real and imaginary parts, keeps used ones, and runs sweeps over them."""

    def __init__(self, masks: Mapping[int, int], widest: int, threads: int) -> None:
        self.masks, self.qubits = masks, max(len(masks), 3)
        self.threads = min(threads, 1 << max(self.qubits - BLOCK_QUBITS, 0))
        self.nbytes, self.work = AMPLITUDE_BYTES << self.qubits, 0.0
        self.made = 0
        self._spare: list[Vector] = []
        self._scratch = [allocate(TILE * BLOCK_BYTES << widest) for _ in range(self.threads)]
        self._halt = np.zeros(1, np.int64)
        self._shares = [
            (k, self.threads, address(x), address(self._halt)) for k, x in enumerate(self._scratch)
        ]
        self._pool = ThreadPoolExecutor(self.threads - 1) if self.threads > 1 else None

    def close(self) -> None:
        """End the threads, and free the memory."""
        self._halt[0] = 1
        if self._pool:
            self._pool.shutdown()
        self._spare.clear()

    def _empty(self, known: Known) -> Vector:
        self.made += not self._spare
        vector = self._spare.pop() if self._spare else Vector(self.qubits)
        vector.known = known
        return vector

    def zero_state(self) -> Vector:
        """All qubits at zero."""
        vector = self._empty(Known((1 << self.qubits) - LANES))
        vector.data[: 2 * LANES] = np.eye(1, 2 * LANES)
        return vector

    def copy(self, vector: Vector, factor: float = 1, within: Known | None = None) -> Vector:
        """A multiple of the vector, or of its projection onto further known qubits."""
        self.work += self.nbytes / 32
        twin = self._empty(known := vector.known.then(within) if within else vector.known)
        np.multiply(vector.part(known), factor, out=twin.part(known))
        return twin

    def add(self, total: Vector, vector: Vector, factor: float = 1) -> None:
        """Add a multiple of a vector, and release that."""
        known = vector.known
        total.fit(total.known.without(~known.mask | total.known.conflicts(known)))
        vector.scale(factor)
        total.part(known)[...] += vector.part(known)
        self.release(vector)

    def release(self, vector: Vector) -> None:
        """Nothing will read this vector again."""
        self._spare.append(vector)

    def run(
        self, sweep: Sweep, known: Known, state: Vector, cotangent: Vector | None = None
    ) -> float:
        """Run the passes of gates that start from these known qubits, on vectors that know no more
        than the gates leave. Returns the squared norm that the passes of the kind WEIGH found.
        """
        vectors, total = (state.address, (cotangent or state).address, self.qubits, *known), 0.0
        for part in sweep.segments:
            self.work += part.cost * self.nbytes / 512
            arguments = part.address, len(part.passes), part.inner, *vectors
            own, *others = (arguments + x for x in self._shares)
            futures = [self._pool.submit(entry.sweep, x) for x in others] if self._pool else []
            try:
                total += entry.sweep(own)
                total += sum(x.result() for x in futures)
            except BaseException:  # the others write to memory that must outlive them
                self._halt[0] = 1
                wait(futures)
                raise
        return total

    def apply(self, sweep: Sweep, vector: Vector) -> None:
        """Run passes that go forward."""
        if sweep.segments:
            vector.fit((known := vector.known).without(sweep.targets))
            self.run(sweep, known, vector)

    def marginal(self, vector: Vector, qubits: Sequence[int]) -> list[float]:
        """The squared norm for each basis state of these qubits, the first most significant."""
        self.work += self.nbytes / 8
        masks = [self.masks[q] for q in qubits]
        vector.fit(vector.known.without(apart := sum(masks)))
        tensor, cuts = vector.part(vector.known, apart), vector.known.mask | apart
        axes = list(range(tensor.ndim))
        kept = [(cuts & -x).bit_count() + (apart & -x).bit_count() - 1 for x in masks]
        return np.einsum(tensor, axes, tensor, axes, kept).ravel().tolist()

    def axes(self, qubits: Sequence[int]) -> Iterator[int]:
        """Where these qubits stand in `as_complex`, counted from the most significant."""
        return (self.qubits - self.masks[q].bit_length() for q in qubits)

    def as_complex(self, vector: Vector) -> np.ndarray:
        """The amplitudes."""
        vector.fit(Known())
        parts = vector.data.reshape(-1, 2, LANES)
        return np.ascontiguousarray(parts.swapaxes(1, 2)).view(complex).ravel()

    def from_complex(self, amplitudes: np.ndarray) -> Vector:
        """The inverse of `as_complex`."""
        vector, rows = self._empty(Known()), amplitudes.reshape(-1, LANES)
        parts = vector.data.reshape(-1, 2, LANES)
        parts[:, 0], parts[:, 1] = rows.real, rows.imag
        return vector
