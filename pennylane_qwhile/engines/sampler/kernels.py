"""Passes over a state vector.

Each visits the amplitudes `base | s`, for every subset s of the mask `free`; neither has lane
bits. Each gives up once the flag at `halt` is raised, as one pass can take many seconds.
"""

import math

from .layout import AMPLITUDE_BYTES, BLOCK_BYTES, LANE_BITS, TILE, Pass
from .native import (
    Block,
    Record,
    add_product,
    add_real_product,
    add_squares,
    add_up,
    broadcast,
    compiled,
    conjugate,
    count_bits,
    exchange_lanes,
    inlined,
    integers,
    keep_lanes,
    load,
    operator_at,
    raised,
    reals,
    scaled,
    store,
    zeros,
)


@inlined
def _gather(operator: Record, state: int, offsets: tuple[int, int, int, int], scratch: int) -> None:
    """Copy the operator's inputs in four groups of blocks, with their lanes in place."""
    inputs = integers(operator.inputs)
    for i in range(operator.input_count):
        index, copy = inputs[i], scratch + i * TILE * BLOCK_BYTES
        at = state + (index & ~LANE_BITS) * AMPLITUDE_BYTES
        for k in range(TILE):
            block = load(at + offsets[k])
            store(
                copy + k * BLOCK_BYTES, exchange_lanes(block, index) if index & LANE_BITS else block
            )


@compiled
def transform(
    operator: Record,
    coefficients: int,
    state: int,
    free: int,
    scratch: int,
    halt: int,
    in_place: bool,
) -> Block:
    """Apply the operator, or else return the lane-wise squares of what it would give.

    `state` is the address of the amplitude `base`. Four groups of blocks go together, so that
    their sums hide each other's latency. With fewer groups some are done twice over, which
    stores the same values twice and counts every square equally often.
    """
    row_count, rows = operator.row_count, integers(operator.rows)
    row_ends, sources = integers(operator.row_ends), integers(operator.sources)
    real = operator.real
    free *= AMPLITUDE_BYTES
    squares, first = zeros(), 0
    while True:
        second = (first - free) & free  # the next subset
        third = (second - free) & free
        fourth = (third - free) & free

        _gather(operator, state, (first, second, third, fourth), scratch)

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
def correlate(
    operator: Record, state: int, cotangent: int, free: int, scratch: int, sums: int
) -> None:
    """For each term, add the conjugate of the cotangent's row times the state's input."""
    rows, row_ends = integers(operator.rows), integers(operator.row_ends)
    sources, share = integers(operator.sources), repeats(free)
    free *= AMPLITUDE_BYTES
    first = 0
    while True:
        second = (first - free) & free
        third = (second - free) & free
        fourth = (third - free) & free
        offsets = first, second, third, fourth
        _gather(operator, state, offsets, scratch)
        start = 0
        for row in range(operator.row_count):
            at, end = cotangent + rows[row] * AMPLITUDE_BYTES, row_ends[row]
            for k in range(0, TILE, 2):  # two at a time fit the registers
                a = scaled(conjugate(load(at + offsets[k])), share)
                b = scaled(conjugate(load(at + offsets[k + 1])), share)
                for term in range(start, end):
                    source, total = (
                        scratch + sources[term] + k * BLOCK_BYTES,
                        sums + term * BLOCK_BYTES,
                    )
                    partial = add_product(load(total), a, load(source))
                    store(total, add_product(partial, b, load(source + BLOCK_BYTES)))
            start = end
        first = (fourth - free) & free
        if first == 0:
            return


@compiled
def repeats(free: int) -> float:
    """One over the number of times that a pass with these free qubits visits each group."""
    return min(1 << count_bits(free), TILE) / TILE


@compiled
def sweep(
    passes: int,
    count: int,
    inner: int,
    state: int,
    cotangent: int,
    qubits: int,
    known: int,
    bits: int,
    thread: int,
    threads: int,
    scratch: int,
    halt: int,
) -> float:
    """Run all the passes on one block of the qubits `inner` after another, for a thread's share.

    A `known` qubit has its value in `bits` until the gates have reached it.
    """
    rows, everything = integers(passes), (1 << qubits) - 1
    outer = everything & ~inner & ~(known & ~rows[3])
    blocks, base, weight = 1 << count_bits(outer), 0, 0.0
    for block in range(blocks):
        for k in range(count if block * threads // blocks == thread else 0):
            kind, operator = rows[4 * k], operator_at(rows[4 * k + 1])
            still = known & ~rows[4 * k + 3]
            index, fixed = base | bits & still, outer | still
            is_off = (index ^ operator.control_bits) & operator.controls & fixed
            if is_off or not operator.row_count:
                continue
            offset = (index | operator.control_bits) * AMPLITUDE_BYTES
            free = inner & ~(still | operator.targets | operator.controls | LANE_BITS)
            if kind == Pass.CORRELATE:
                terms = integers(operator.row_ends)[operator.row_count - 1]
                sums = rows[4 * k + 2] + thread * terms * BLOCK_BYTES
                correlate(operator, state + offset, cotangent + offset, free, scratch, sums)
                continue
            at = offset + (cotangent if kind == Pass.COTANGENT else state)
            squares = transform(
                operator, operator.coefficients, at, free, scratch, halt, kind != Pass.WEIGH
            )
            weight += add_up(squares) * repeats(free)
        base = (base - outer) & outer
    return weight


@compiled
def at_angle(operator: Record, angle: float, target: int) -> None:
    """Write out a rotation's coefficients."""
    terms = integers(operator.row_ends)[operator.row_count - 1]
    for k in range(operator.eigenvalue_count):
        phase = -angle * reals(operator.eigenvalues)[k]
        factor = broadcast(math.cos(phase), math.sin(phase))
        for term in range(terms):
            part = load(operator.coefficients + (k * terms + term) * BLOCK_BYTES)
            total = load(target + term * BLOCK_BYTES) if k else zeros()
            store(target + term * BLOCK_BYTES, add_product(total, factor, part))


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
