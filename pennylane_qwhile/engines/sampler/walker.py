"""One machine with its memory: it takes a window of a job's shots through the program."""

from __future__ import annotations

import numpy as np

from ..job import Outcomes, combine, stopped
from . import entry
from .binding import Bound, fields
from .layout import AMPLITUDE_BYTES, LANE_BITS, MACHINE, Code, Status, address, allocate, zeroed

_TALLY_ROWS = 4096  # a power of two
NEVER = 2**62


class Tally:
    """A running total whose memory follows the number of distinct rows, not of shots."""

    def __init__(self, columns: int) -> None:
        self._pieces = [Outcomes(np.zeros((0, columns)), np.zeros(0, np.int64))]
        self._unmerged = 0

    def add(self, piece: Outcomes) -> None:
        """Count these outcomes too."""
        # Merging only once the rows have doubled keeps the total time near one sort.
        if self._unmerged > len(self._pieces[0].counts):
            self._pieces, self._unmerged = [self.total()], 0
        self._pieces.append(piece)
        self._unmerged += len(piece.counts)

    def total(self) -> Outcomes:
        """Everything counted so far."""
        return combine(self._pieces)


class Walker:
    """Runs the shots `first`, ..., `stop - 1`, in slices of work."""

    def __init__(self, bound: Bound, first: int, stop: int) -> None:
        assembly, size = bound.assembly, len(bound.root)
        columns, depth = len(assembly.outputs), int(bound.job.shots).bit_length()
        capacity = min(_TALLY_ROWS, 1 << depth)
        self.bound, self.tally = bound, Tally(columns)
        self._registers = zeroed(len(bound.constants) + size, float)
        self._registers[:-size] = bound.constants
        self._running = self._registers[-size:]
        self._stack = allocate(depth * size, float).reshape(depth, size)
        self._states = allocate(bound.slots * assembly.amplitudes * AMPLITUDE_BYTES)
        self._scratch, self._coefficients = bound.scratch(), allocate(assembly.rotation_bytes)
        self._rows = allocate(capacity * columns, float).reshape(capacity, columns)
        self._counts, self._buckets = allocate(capacity, np.int64), zeroed(2 * capacity, np.int64)

        record = zeroed(1, MACHINE)
        self._address, self._machine = address(record), record[0]
        contents = {
            "cursor": first,
            "stop": stop,
            "table_size": bound.table.size,
            "iteration_limit": min(bound.job.iteration_limit, NEVER),
            "record_bytes": bound.root.nbytes,
            "slots": bound.slots,
            "amplitudes": assembly.amplitudes,
            "capacity": capacity,
            "columns": columns,
            "instructions": assembly.instructions,
            "outputs": assembly.outputs,
            "operators": bound.addresses,
            "table": bound.table,
            "root": bound.root,
            "halt": bound.halt,
            "running": self._running,
            "stack": self._stack,
            "states": self._states,
            "scratch": self._scratch,
            "coefficients": self._coefficients,
            "rows": self._rows,
            "counts": self._counts,
            "buckets": self._buckets,
        }
        for name, value in contents.items():
            self._machine[name] = address(value) if isinstance(value, np.ndarray) else value

    @property
    def work(self) -> int:
        """The work done so far, in about processor cycles."""
        return int(self._machine["work"])

    def advance(self, work: int, heavy: int = NEVER) -> Status:
        """Go on for about this much work. Stop short of a gate that takes `heavy` or more."""
        self._machine["heavy"] = heavy
        status = Status(entry.advance(self._address, self.work + work))
        if status in (Status.DONE, Status.TALLY_FULL):
            self._drain()
        elif status == Status.FAULT:
            raise self._fault()
        elif status == Status.BAD_STATE:
            raise ValueError(
                "The state's norm has become zero or not finite, so a gate is not unitary. Check "
                "the matrices that the program applies."
            )
        return status

    def _drain(self) -> None:
        filled = self._machine["filled"]
        self.tally.add(Outcomes(self._rows[:filled].copy(), self._counts[:filled].copy()))
        self._machine["filled"] = 0
        self._buckets.fill(0)

    def _fault(self) -> Exception:
        assembly, at = self.bound.assembly, fields(self._running)["at"]
        step = assembly.instructions[at]
        if step["code"] != Code.ENTRY:
            return stopped(self.bound.job, assembly.origins[at] + 1)
        index, size = self._registers[step["a"] - assembly.registers], self.bound.table.size
        return IndexError(f"The program reads entry {index:g} of a table of {size} entries.")

    def release(self) -> None:
        """Free the state vectors, and give up any shots that are left."""
        self._machine["stop"] = 0
        del self._states

    def divide(self) -> Walker | None:
        """Give up to half of the remaining shots to a new walker, if any have branched off."""
        machine = self._machine
        cursor, stop = int(machine["cursor"]), int(machine["stop"])
        waiting = self._stack[machine["bottom"] : machine["top"]]
        oldest = next((x for x in waiting if fields(x)["first"] < stop), None)
        apart = _end(self._running) if oldest is None else int(fields(oldest)["first"])
        border = max(apart, (cursor + stop + 1) // 2)
        # At the root all shots are still together, and two walkers would do the same work.
        if border >= stop or (oldest is None and apart <= cursor):
            return None
        other = Walker(self.bound, border, stop)
        machine["stop"] = border
        if oldest is not None and border < _end(oldest):
            other._running[:] = oldest
            span = self._span(fields(oldest))
            other._states[span] = self._states[span]
        return other

    def _span(self, trajectory: np.void) -> slice:
        """The bytes from the first to the last block that counts for this trajectory."""
        unknown = (self.bound.assembly.amplitudes - 1) & ~trajectory["known"]
        ends = trajectory["bits"] & ~LANE_BITS, (trajectory["bits"] | unknown | LANE_BITS) + 1
        return slice(*(trajectory["state"] + index * AMPLITUDE_BYTES for index in ends))

    def take_gate(self) -> tuple[int, int, int]:
        """Step over the heavy gate that is due: its operator, state address and free mask."""
        trajectory = fields(self._running)
        operator = self.bound.addresses[self.bound.assembly.instructions[trajectory["at"]]["a"]]
        trajectory["at"] += 1
        return int(operator), int(self._machine["gate_state"]), int(self._machine["gate_free"])


def _end(trajectory: np.ndarray) -> int:
    return int(fields(trajectory)["first"] + fields(trajectory)["shots"])
