"""How dense vectors, operators and passes lie in memory.

Fields that refer to other memory hold addresses. Whoever fills one in keeps that memory alive.
"""

from enum import IntEnum, auto

import numpy as np

from ..runtime.buffers import integer_fields

# Amplitudes lie in blocks of eight, the real parts and then the imaginary parts, so that one
# block is two vector registers. The three lowest bits of an amplitude's index choose its lane.
LANES = 8
LANE_BITS = LANES - 1
AMPLITUDE_BYTES = 16
BLOCK_BYTES = LANES * AMPLITUDE_BYTES
TILE = 4  # blocks that share one pass over an operator's coefficients

# `known` is the mask of the qubits that are in a basis state, and `bits` has their values.
# Amplitudes that disagree with them count as zero, whatever the memory holds, and cost no time.
VECTOR_FIELDS = integer_fields("memory", "known", "bits")
VECTOR = np.dtype(VECTOR_FIELDS)

# A sparse matrix over blocks. Each row is a sum of terms, coefficient block times input block.
OPERATOR = np.dtype(
    integer_fields(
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

# A fused gate, a Kraus operator or a factor of an observable. A forward walk needs only the first
# two fields.
GATE = np.dtype(
    integer_fields(
        "inner",  # the qubits of its segment
        "forward",  # an operator
        "adjoint",  # an operator
        "pattern",  # an operator with a term wherever a generator has one; 0 without parameters
        "sums",  # the offset of its correlations, one block for each of those terms
        "reached",  # whether the backward pass has added to them
    )
)


class Action(IntEnum):
    """What a pass does with its operator."""

    STATE = auto()  # apply it to the state
    COTANGENT = auto()  # apply it to the cotangent
    CORRELATE = auto()  # for each of its terms, add up the cotangent's row times the state's input


# One operator's turn in a sweep. It skips the amplitudes that disagree with `known` and `bits`.
PASS = np.dtype(integer_fields("action", "operator", "coefficients", "known", "bits", "sums"))

# One walker's means of working on vectors, and the sweep that is due. A sweep is a list of passes
# that act within the qubits `inner`, and so all finish one piece of the state before the next.
WORKSPACE = np.dtype(
    [
        *integer_fields("everything"),  # the mask of all qubits
        *integer_fields("scratch", "coefficients", "known_after"),
        *integer_fields("halt"),  # a flag that another thread may raise
        *integer_fields("work"),  # done so far, in about processor cycles
        *integer_fields("passes", "count", "cost", "inner", "outer", "state", "cotangent"),
        *integer_fields("varies"),  # whether a gate of the sweep has parameters
        # The pieces are dealt into shares. Each share adds to correlations of its own, so the
        # result is the same whichever threads take them.
        *integer_fields("shares", "most_shares", "shared_out", "sums", "sums_bytes"),
        # The gate of a computed angle that the sweep undoes, if any, and the derivative by that
        # angle: each share's part, and their sum.
        *integer_fields("rotation", "parts"),
        ("by_angle", np.float64),
    ]
)
