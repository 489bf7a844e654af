"""One walker's memory for states: its vectors, and what the sweeps over them need."""

from collections.abc import Iterator

import numpy as np

from ..runtime.buffers import address, allocate, fill_in, zeroed
from ..states.layout import AMPLITUDE_BYTES, BLOCK_BYTES, PASS, TILE, WORKSPACE
from . import entry
from .binding import Bound

# Into how many shares a sweep is dealt at most. Going back, each has correlations of its own.
_SHARES, _SHARES_GOING_BACK = 256, 16
_PASSES_PER_GATE = 3  # going back: correlate, and undo it on the state and on the cotangent


class Workspace:
    """Owns the memory that a `WORKSPACE` record and the machine's vectors point to."""

    def __init__(self, bound: Bound) -> None:
        assembly = bound.assembly
        self.vector_bytes = assembly.amplitudes * AMPLITUDE_BYTES
        self._scratch_bytes = (TILE * BLOCK_BYTES << assembly.widest) + BLOCK_BYTES
        self._batches: list[np.ndarray] = []
        pieces = assembly.amplitudes >> min(map(int.bit_count, assembly.inner), default=0)
        shares = min(pieces, _SHARES_GOING_BACK if bound.goes_back else _SHARES)
        self._sums = zeroed(shares * bound.sums_bytes // 8, float).reshape(shares, -1)
        self._arrays = {
            "scratch": allocate(self._scratch_bytes),
            "coefficients": allocate(assembly.rotation_bytes),
            "known_after": allocate(assembly.longest, np.int64),
            "passes": allocate(_PASSES_PER_GATE * assembly.longest * PASS.itemsize),
            "parts": allocate(shares, float),
            "sums": self._sums,
            "halt": bound.halt,
        }
        records = zeroed(1, WORKSPACE)
        self.address, self.record = address(records), records[0]
        everything, sums_bytes = assembly.amplitudes - 1, bound.sums_bytes
        fill_in(self.record, everything=everything, most_shares=shares, sums_bytes=sums_bytes)
        fill_in(self.record, **self._arrays)

    def new_vectors(self, count: int) -> range:
        """The addresses of memory for so many more vectors."""
        self._batches.append(batch := allocate(count * self.vector_bytes))
        return range(address(batch), address(batch) + len(batch), self.vector_bytes)

    def memory(self, start: int) -> np.ndarray:
        """The bytes of the vector at this address."""
        offsets = ((batch, int(start) - address(batch)) for batch in self._batches)
        return next(x[k : k + self.vector_bytes] for x, k in offsets if 0 <= k < len(x))

    def release(self) -> None:
        """Free the vectors."""
        self._batches.clear()

    def correlations(self) -> np.ndarray:
        """What the backward pass has added up for all gates."""
        return self._sums.sum(axis=0)

    def share_out(self) -> int:
        """Take the sweep that is due away from the machine. Returns the number of its shares."""
        self.record["shared_out"] = 1
        return int(self.record["shares"])

    def run_shares(self, shares: Iterator[int]) -> None:
        """Do shares of that sweep. Several threads may draw on one iterator."""
        scratch = allocate(self._scratch_bytes)
        for share in shares:
            entry.run_share(self.address, share, address(scratch))
