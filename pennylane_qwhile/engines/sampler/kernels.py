"""Passes over a state vector.

Each visits the amplitudes `base | s`, for every subset s of the mask `free`; neither has lane
bits. Each gives up once the flag at `halt` is raised, as one pass can take many seconds.
"""

from .layout import AMPLITUDE_BYTES, BLOCK_BYTES, LANE_BITS, TILE
from .native import (
    Block,
    Record,
    add_product,
    add_real_product,
    add_squares,
    compiled,
    exchange_lanes,
    integers,
    keep_lanes,
    load,
    raised,
    scaled,
    store,
    zeros,
)


@compiled
def transform(
    operator: Record, state: int, free: int, scratch: int, halt: int, in_place: bool
) -> Block:
    """Apply the operator, or else return the lane-wise squares of what it would give.

    `state` is the address of the amplitude `base`. Four groups of blocks go together, so that
    their sums hide each other's latency. With fewer groups some are done twice over, which
    stores the same values twice and counts every square equally often.
    """
    input_count, inputs = operator.input_count, integers(operator.inputs)
    row_count, rows = operator.row_count, integers(operator.rows)
    row_ends, sources = integers(operator.row_ends), integers(operator.sources)
    coefficients, real = operator.coefficients, operator.real
    free *= AMPLITUDE_BYTES
    squares, first = zeros(), 0
    while True:
        second = (first - free) & free  # the next subset
        third = (second - free) & free
        fourth = (third - free) & free

        for i in range(input_count):
            index, copy = inputs[i], scratch + i * TILE * BLOCK_BYTES
            at = state + (index & ~LANE_BITS) * AMPLITUDE_BYTES
            a, b, c, d = load(at + first), load(at + second), load(at + third), load(at + fourth)
            if index & LANE_BITS:
                a, b = exchange_lanes(a, index), exchange_lanes(b, index)
                c, d = exchange_lanes(c, index), exchange_lanes(d, index)
            store(copy, a)
            store(copy + BLOCK_BYTES, b)
            store(copy + 2 * BLOCK_BYTES, c)
            store(copy + 3 * BLOCK_BYTES, d)

        term = 0
        for row in range(row_count):
            a = b = c = d = zeros()
            end = row_ends[row]
            while term < end:
                factor, at = load(coefficients + term * BLOCK_BYTES), scratch + sources[term]
                w, x = load(at), load(at + BLOCK_BYTES)
                y, z = load(at + 2 * BLOCK_BYTES), load(at + 3 * BLOCK_BYTES)
                if real:
                    a, b = add_real_product(a, factor, w), add_real_product(b, factor, x)
                    c, d = add_real_product(c, factor, y), add_real_product(d, factor, z)
                else:
                    a, b = add_product(a, factor, w), add_product(b, factor, x)
                    c, d = add_product(c, factor, y), add_product(d, factor, z)
                term += 1
            if in_place:
                at = state + rows[row] * AMPLITUDE_BYTES
                store(at + first, a)
                store(at + second, b)
                store(at + third, c)
                store(at + fourth, d)
            else:
                squares = add_squares(add_squares(add_squares(add_squares(squares, a), b), c), d)

        first = (fourth - free) & free
        if first == 0 or raised(halt):
            return squares


@compiled
def sum_squares(state: int, free: int, halt: int) -> Block:
    """The lane-wise squares of the amplitudes. `state` is the address of the amplitude `base`."""
    free *= AMPLITUDE_BYTES
    squares, offset = zeros(), 0
    while True:
        squares = add_squares(squares, load(state + offset))
        offset = (offset - free) & free
        if offset == 0 or raised(halt):
            return squares


@compiled
def rewrite(
    source: int, target: int, trajectory: Record, free: int, flip: int, factor: float, halt: int
) -> None:
    """Write out the trajectory's amplitudes, times `factor` and with the qubit `flip` flipped.

    Where `free` includes known qubits, their other values get real zeros. The target may be the
    source.
    """
    known, bits = trajectory.known, trajectory.bits
    base, subset = bits & ~LANE_BITS & ~free, 0
    while True:
        index, block = base | subset, zeros()
        if (subset ^ bits) & known & free == 0:
            block = scaled(keep_lanes(load(source + index * AMPLITUDE_BYTES), known, bits), factor)
            if flip & LANE_BITS:
                block = exchange_lanes(block, flip)
        store(target + (index ^ flip & ~LANE_BITS) * AMPLITUDE_BYTES, block)
        subset = (subset - free) & free
        if subset == 0 or raised(halt):
            return
