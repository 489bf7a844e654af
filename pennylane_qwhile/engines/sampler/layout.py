"""The records and codes that Python writes and the compiled machine reads.

Fields that refer to other memory hold addresses. Whoever fills one in keeps that memory alive.
"""

from enum import IntEnum, auto

import numpy as np
from numpy.typing import DTypeLike

from ...language import FUNCTIONS

# Amplitudes lie in blocks of eight, the real parts and then the imaginary parts, so that one
# block is two vector registers. The three lowest bits of an amplitude's index choose its lane.
LANES = 8
LANE_BITS = LANES - 1
AMPLITUDE_BYTES = 16
BLOCK_BYTES = LANES * AMPLITUDE_BYTES
TILE = 4  # blocks that share one pass over an operator's coefficients
_LINE = 128  # bytes: a cache line, or the pair of them that some processors fetch together

ROUNDING = 1e-5  # how far probabilities may be off; they can come from single precision

# The codes of the instructions to = f(a, b). The other two operators become jumps.
ARITHMETIC = {name: -1 - k for k, name in enumerate(FUNCTIONS) if name not in ("if", "lookup")}


class Code(IntEnum):
    """What an instruction does with its fields `to`, `a` and `b`, which are mostly registers."""

    COPY = auto()  # to = a
    JUMP_UNLESS = auto()  # to the instruction `to`, if a is 0
    ENTRY = auto()  # to = table[a]
    PROBABILITY = auto()  # to = a, which must be a probability

    # The rest need more than the registers.
    ROUND = auto()  # count a round in `to`
    SPLIT = auto()  # go on with weight a, or jump to the instruction `to` with weight b
    MEASURE = auto()  # add b to `to` if the qubit with the mask `a` is found in 1
    CLEAR = auto()  # set the qubit with the mask `a`, just measured, to 0
    # If the qubits in the mask `a` include all that are not known, set them to 0 and jump to `to`.
    RESTART = auto()
    APPLY = auto()  # the operator number `a`
    ROTATE = auto()  # the same, at the angle b
    WEIGH = auto()  # to = the squared norm that the operator number `a` would leave
    RESCALE = auto()  # note that the squared norm is now a
    FINISH = auto()
    DISCARD = auto()
    FAIL = auto()


class Status(IntEnum):
    """Why the machine returned. The last three leave the trajectory at its instruction."""

    RUNNING = 0
    DONE = auto()
    PAUSED = auto()
    TALLY_FULL = auto()
    HEAVY_GATE = auto()
    FAULT = auto()
    BAD_STATE = auto()


class Pass(IntEnum):
    """What `sweep` does with an operator."""

    STATE = auto()  # apply it to the state
    COTANGENT = auto()  # or to the cotangent
    WEIGH = auto()  # find the squared norm that it would leave of the state
    CORRELATE = auto()  # for each of its terms, add up the cotangent's row times the state's input


def _integers(*names: str) -> list[tuple[str, type]]:
    return [(name, np.int64) for name in names]


INSTRUCTION = np.dtype(_integers("code", "to", "a", "b"))

# Shots that have agreed on every outcome so far. The trajectory's registers follow this record. The
# program's constants precede the running trajectory's, as registers with negative numbers.
TRAJECTORY = np.dtype(
    [
        *_integers("at"),  # the next instruction
        *_integers("first", "shots"),  # it carries the shots first, ..., first + shots - 1
        # How many state vectors it has had before this one, and its offset in their ring.
        *_integers("slot", "state"),
        # The qubits that are in a basis state, and their values. Amplitudes that disagree with
        # them count as zero, whatever the memory holds, and cost no time.
        *_integers("known", "bits"),
        ("key", np.uint64),  # fixes all of its random numbers
        ("norm", np.float64),  # squared; states are not kept normalised
    ]
)

# A sparse matrix over blocks. Each row is a sum of terms, coefficient block times input block.
OPERATOR = np.dtype(
    _integers(
        "targets",  # a mask
        "controls",  # a mask, without lane bits: those controls are part of the coefficients
        "control_bits",
        "input_count",
        "inputs",  # amplitude indices; the lane bits say how to exchange the block's lanes
        "row_count",
        "rows",  # amplitude indices
        "row_ends",  # where each row's terms end
        "sources",  # each term's input, as an offset into the scratch space
        "coefficients",
        "real",
        "work",  # for one group of blocks, in about processor cycles
        # A rotation's coefficients at the angle t are the sum over its eigenvalues e of exp(-i e t)
        # times a list of coefficients.
        "eigenvalue_count",
        "eigenvalues",
    )
)

MACHINE = np.dtype(
    [
        *_integers("instructions", "operators", "table", "table_size", "iteration_limit"),
        *_integers("cursor", "stop"),  # the shots cursor, ..., stop - 1 are left to do
        *_integers("root", "running", "record_bytes"),
        *_integers("stack", "bottom", "top"),  # the trajectories that wait
        *_integers("states", "slots", "amplitudes", "scratch", "coefficients"),
        *_integers("outputs", "columns", "rows", "counts", "buckets", "capacity", "filled"),
        *_integers("work"),  # done so far
        # A gate that takes this much work is left to the caller, with where to apply it.
        *_integers("heavy", "gate_state", "gate_free"),
        *_integers("halt"),  # a flag that another thread may raise
    ]
)


def address(array: np.ndarray) -> int:
    """Where the array's data begin."""
    return array.__array_interface__["data"][0]


def allocate(count: int, dtype: DTypeLike = np.uint8) -> np.ndarray:
    """An uninitialised array on cache lines of its own.

    No vector then straddles two lines, and writing to it never slows another thread's reading.
    """
    size = count * np.dtype(dtype).itemsize
    memory = np.empty(size + 2 * _LINE, np.uint8)
    start = -address(memory) % _LINE
    return memory[start : start + size].view(dtype)


def zeroed(count: int, dtype: DTypeLike) -> np.ndarray:
    """The same, filled with zeros."""
    array = allocate(count, dtype)
    array.fill(0)
    return array
