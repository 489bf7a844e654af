"""The threads and the state vectors that a job may have."""

import os

from ...errors import TooLargeMemoryError
from ..runtime.resources import cores, free_memory
from ..states.layout import AMPLITUDE_BYTES

_ROOM_FOR_SLOTS, _ROOM_FOR_WALKERS, _NOT_WORTH_ASKING = 2**24, 2**29, 2**26  # bytes
_MIN_SLOTS, _MAX_SLOTS = 3, 64
CHECKPOINT_BYTES = 2**29  # for all the walkers of one gradient
_MAX_CHECKPOINTS = 4096  # choosing one to drop takes a look at each


def default_threads() -> int:
    """One for each core, within the limit that the user has set for all of Numba's code."""
    limit = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(min(cores(), int(limit)), 1) if limit.isdecimal() else cores()


def allowance(qubits: int, threads: int) -> tuple[int, int]:
    """How many threads may hold state vectors, and how many each, whatever the shots."""
    size = AMPLITUDE_BYTES << max(qubits, 3)
    slots = min(max(_ROOM_FOR_SLOTS // size, _MIN_SLOTS), _MAX_SLOTS)
    walkers = min(max(_ROOM_FOR_WALKERS // (slots * size), 1), threads)
    if walkers * slots * size <= _NOT_WORTH_ASKING:
        return walkers, slots
    free = free_memory()
    if size > free:
        raise too_large(qubits)
    vectors = max(free // 2 // size, 1)  # spare vectors only save time, so leave room for others
    slots = min(slots, vectors)
    return min(walkers, vectors // slots), slots


def checkpoint_slots(qubits: int, walkers: int) -> int:
    """How many vectors each walker that goes back may hold, unless it can't do without more."""
    size = AMPLITUDE_BYTES << max(qubits, 3)
    return min(CHECKPOINT_BYTES // (walkers * size), _MAX_CHECKPOINTS)


def require_memory(qubits: int, vectors: int) -> None:
    """Refuse a program unless so many of its state vectors fit."""
    size = vectors * AMPLITUDE_BYTES << qubits
    if size > _NOT_WORTH_ASKING and size > free_memory():
        raise too_large(qubits, vectors)


def too_large(qubits: int, vectors: int = 1) -> TooLargeMemoryError:
    """The error for a state that doesn't fit."""
    free = free_memory()
    most = max((free // AMPLITUDE_BYTES // vectors).bit_length() - 1, 0)
    return TooLargeMemoryError(
        f"A state of {qubits} qubits takes {_gibibytes(AMPLITUDE_BYTES << qubits)}, but only "
        f"{_gibibytes(free)} of memory are free, enough for {most} qubits. Use fewer wires, for "
        "example by resetting and reusing measured ones."
    )


def _gibibytes(size: int) -> str:
    return f"{size / 2**30:.3g} GiB" if size < 2**100 else f"2**{size.bit_length() - 31} GiB"
