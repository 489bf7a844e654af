"""The compiled machine: a depth-first walk through the tree of a job's trajectories.

Shots are numbered, and a trajectory carries a range of them. At a split the smaller branch takes
the lower numbers and goes first, so at most log2(shots) branches wait and shots finish in order.
The seed fixes the whole tree. A machine follows only the branches that reach into its window of
shots, so any division into windows gives the same outcomes.

A waiting branch shares its state vector with the running one until that changes it. When the
vectors run out, the oldest waiting branches are forgotten, and later found again from the root.
"""

import numpy as np

from .arithmetic import INSTRUCTION_BYTES, REGISTERS_OFFSET, calculate
from .draws import binomial, derive
from .kernels import at_angle, rewrite, sum_squares, transform
from .layout import AMPLITUDE_BYTES, LANE_BITS, Code, Status
from .native import (
    Record,
    add_up,
    compiled,
    count_bits,
    instruction_at,
    integers,
    keep_lanes,
    machine_at,
    operator_at,
    raised,
    reals,
    store,
    trajectory_at,
    zeros,
)

# A power of two rounds nothing, so it doesn't matter when a state is scaled back up.
_BOOST = 2.0**64
_FAINT = _BOOST**-2
_STEP_WORK, _BLOCK_WORK = 100, 4


@compiled
def _copy(source: int, target: int, size: int) -> None:
    for i in range(size >> 3):
        integers(target)[i] = integers(source)[i]


@compiled
def _waiting(machine: Record, place: int) -> int:
    """The address of a trajectory on the stack."""
    return machine.stack + place * machine.record_bytes


@compiled
def _write_basis_state(machine: Record, trajectory: Record) -> None:
    """With all qubits known, one block is all that counts."""
    block = machine.states + trajectory.state + (trajectory.bits & ~LANE_BITS) * AMPLITUDE_BYTES
    store(block, zeros())
    reals(block)[trajectory.bits & LANE_BITS] = 1.0


@compiled
def _resume(machine: Record) -> None:
    """Take up the latest waiting trajectory, or start from the root."""
    if machine.top > machine.bottom:
        machine.top -= 1
        _copy(_waiting(machine, machine.top), machine.running, machine.record_bytes)
        return
    machine.top = machine.bottom = 0
    _copy(machine.root, machine.running, machine.record_bytes)
    _write_basis_state(machine, trajectory_at(machine.running))


@compiled
def _prepare(machine: Record, trajectory: Record, targets: int, flip: int) -> None:
    """Make the state fit to be changed: unshared, not faint, and explicit in the targets."""
    slot, source, top = trajectory.slot, machine.states + trajectory.state, machine.top
    if top > machine.bottom and trajectory_at(_waiting(machine, top - 1)).slot == slot:
        trajectory.slot += 1
        trajectory.state = trajectory.slot % machine.slots * machine.amplitudes * AMPLITUDE_BYTES
        lost = trajectory.slot - machine.slots
        while (
            machine.bottom < top and trajectory_at(_waiting(machine, machine.bottom)).slot <= lost
        ):
            machine.bottom += 1
    factor = _BOOST if trajectory.norm < _FAINT else 1.0
    if trajectory.slot != slot or trajectory.known & targets or flip or factor != 1:
        free = (machine.amplitudes - 1) & ~LANE_BITS & (~trajectory.known | targets)
        target = machine.states + trajectory.state
        rewrite(source, target, trajectory, free, flip, factor, machine.halt)
        machine.work += _BLOCK_WORK << count_bits(free)
        trajectory.norm *= factor * factor
        trajectory.known &= ~targets
        trajectory.bits = (trajectory.bits ^ flip) & trajectory.known


@compiled
def _reset(machine: Record, trajectory: Record, step: Record) -> None:
    """CLEAR or RESTART. No outcome of a restart could matter, so its shots stay together."""
    everything, none = machine.amplitudes - 1, np.int64(0)
    trajectory.at += 1
    if step.code == Code.CLEAR:
        if trajectory.bits & step.a:
            _prepare(machine, trajectory, none, step.a)
    elif trajectory.known | step.a == everything:
        trajectory.known, trajectory.norm, trajectory.at = everything, 1.0, step.to
        _prepare(machine, trajectory, none, none)
        trajectory.bits &= ~step.a
        _write_basis_state(machine, trajectory)


@compiled
def _operate(machine: Record, trajectory: Record, step: Record) -> Status:
    """APPLY, ROTATE or WEIGH."""
    operator = operator_at(integers(machine.operators)[step.a])
    if (trajectory.bits ^ operator.control_bits) & operator.controls & trajectory.known:
        return Status.RUNNING
    in_place, coefficients = step.code != Code.WEIGH, operator.coefficients
    if in_place and operator.row_count == 0:
        return Status.RUNNING
    if step.code == Code.ROTATE:
        angle, coefficients = (
            reals(machine.running + REGISTERS_OFFSET)[step.b],
            machine.coefficients,
        )
        if not abs(angle) < np.inf:
            return Status.FAULT
        at_angle(operator, angle, coefficients)
    # Weighing changes nothing, but the weights of one measurement must share one scale.
    _prepare(machine, trajectory, operator.targets, np.int64(0))
    fixed = trajectory.known | operator.controls | operator.targets | LANE_BITS
    free = (machine.amplitudes - 1) & ~fixed
    base = (trajectory.bits | operator.control_bits) & ~LANE_BITS
    state = machine.states + trajectory.state + base * AMPLITUDE_BYTES
    work = operator.work << count_bits(free)
    if step.code == Code.APPLY and work >= machine.heavy:
        machine.gate_state, machine.gate_free = state, free
        return Status.HEAVY_GATE
    machine.work += work
    squares = transform(
        operator, coefficients, state, free, machine.scratch, machine.halt, in_place
    )
    if not in_place:
        weight = add_up(keep_lanes(squares, trajectory.known, trajectory.bits))
        reals(machine.running + REGISTERS_OFFSET)[step.to] = weight
    return Status.RUNNING


@compiled
def _weights(machine: Record, trajectory: Record, qubit: int) -> tuple[float, float]:
    """The squared norms of the parts where an unknown qubit is 0 and 1."""
    known, bits = trajectory.known | qubit, trajectory.bits
    free = (machine.amplitudes - 1) & ~known & ~LANE_BITS
    state = machine.states + trajectory.state + (bits & ~LANE_BITS) * AMPLITUDE_BYTES
    zero = one = sum_squares(state, free, machine.halt)
    if qubit > LANE_BITS:
        one = sum_squares(state + qubit * AMPLITUDE_BYTES, free, machine.halt)
    machine.work += 2 * _BLOCK_WORK << count_bits(free)
    return add_up(keep_lanes(zero, known, bits)), add_up(keep_lanes(one, known, bits | qubit))


@compiled
def _follow(address: int, step: Record, outcome: bool, weight: float, place: float) -> None:
    """Let the trajectory at this address take one side of a MEASURE or SPLIT."""
    trajectory = trajectory_at(address)
    trajectory.key = derive(trajectory.key, -1 - outcome)
    trajectory.at += 1
    if step.code == Code.MEASURE:
        trajectory.known |= step.a
        trajectory.norm = weight
        if outcome:
            trajectory.bits |= step.a
            reals(address + REGISTERS_OFFSET)[step.to] += place
    elif outcome:
        trajectory.at = step.to


@compiled
def _branch(machine: Record, trajectory: Record, step: Record) -> Status:
    """MEASURE or SPLIT: share out the shots, and follow the sides that reach the window."""
    registers = reals(machine.running + REGISTERS_OFFSET)
    place = registers[step.b]
    if step.code == Code.SPLIT:
        zero, one = registers[step.a], registers[step.b]
    elif trajectory.known & step.a:
        registers[step.to] += place if trajectory.bits & step.a else 0.0
        trajectory.at += 1
        return Status.RUNNING
    else:
        zero, one = _weights(machine, trajectory, step.a)
    if not 0 < zero + one < np.inf:
        return Status.BAD_STATE

    # Drawing the rarer side keeps probabilities near 0 or 1 exact.
    side = one < zero
    few = binomial(trajectory.key, trajectory.shots, (one if side else zero) / (zero + one))
    if 2 * few > trajectory.shots:
        side, few = not side, trajectory.shots - few
    border, many = trajectory.first + few, trajectory.shots - few
    if border < machine.stop:
        address = machine.running
        if border > machine.cursor:
            address = _waiting(machine, machine.top)
            machine.top += 1
            _copy(machine.running, address, machine.record_bytes)
        trajectory_at(address).first, trajectory_at(address).shots = border, many
        _follow(address, step, not side, zero if side else one, place)
    if border > machine.cursor:
        trajectory.shots = few
        _follow(machine.running, step, side, one if side else zero, place)
    return Status.RUNNING


@compiled
def _record(machine: Record, shots: int) -> None:
    """Count the trajectory's outputs in the hash table, which has two buckets for each row."""
    columns, outputs = machine.columns, integers(machine.outputs)
    registers, rows = integers(machine.running + REGISTERS_OFFSET), integers(machine.rows)
    buckets, counts = integers(machine.buckets), integers(machine.counts)
    new, key = machine.filled, np.uint64(0)
    for i in range(columns):
        rows[new * columns + i] = registers[outputs[i]]
        key = derive(key, registers[outputs[i]])
    bucket = np.int64(key)
    while True:
        bucket = (bucket + 1) & (2 * machine.capacity - 1)
        row = buckets[bucket] - 1
        if row < 0:
            buckets[bucket] = machine.filled = new + 1
            counts[new] = shots
            return
        i = 0
        while i < columns and rows[row * columns + i] == rows[new * columns + i]:
            i += 1
        if i == columns:
            counts[row] += shots
            return


@compiled
def advance(address: int, budget: int) -> int:
    """Run the machine until it has done this much work in all, or needs attention."""
    machine = machine_at(address)
    trajectory = trajectory_at(machine.running)
    registers = reals(machine.running + REGISTERS_OFFSET)
    status = Status.RUNNING
    while status == Status.RUNNING:
        if machine.cursor >= machine.stop:
            return Status.DONE.value
        if machine.work >= budget or raised(machine.halt):
            return Status.PAUSED.value
        if trajectory.first + trajectory.shots <= machine.cursor:
            _resume(machine)
        machine.work += _STEP_WORK
        trajectory.at = calculate(machine, trajectory.at)
        step = instruction_at(machine.instructions + trajectory.at * INSTRUCTION_BYTES)
        code = step.code
        if code == Code.MEASURE or code == Code.SPLIT:
            status = _branch(machine, trajectory, step)
        elif code == Code.APPLY or code == Code.ROTATE or code == Code.WEIGH:
            status = _operate(machine, trajectory, step)
            trajectory.at += status == Status.RUNNING
        elif code == Code.CLEAR or code == Code.RESTART:
            _reset(machine, trajectory, step)
        elif code == Code.ROUND:
            if registers[step.to] >= machine.iteration_limit:
                return Status.FAULT.value
            registers[step.to] += 1
            trajectory.at += 1
        elif code == Code.RESCALE:
            trajectory.norm = registers[step.a]
            trajectory.at += 1
        elif code == Code.FINISH or code == Code.DISCARD:
            end = trajectory.first + trajectory.shots
            end = end if end < machine.stop else machine.stop
            if code == Code.FINISH:
                _record(machine, end - machine.cursor)
            machine.cursor = end
            if machine.filled == machine.capacity:
                return Status.TALLY_FULL.value
        else:
            return Status.FAULT.value
    return status.value


@compiled
def apply(operator: int, state: int, free: int, scratch: int, halt: int) -> None:
    """Apply an operator to a share of a state, for the threads that divide a heavy gate."""
    record = operator_at(operator)
    transform(record, record.coefficients, state, free, scratch, halt, halt != 0)
