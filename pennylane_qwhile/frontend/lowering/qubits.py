"""The qubits of a program, for the wires of a tape."""

from collections.abc import Collection, Hashable, Iterable, Sequence

from pennylane.allocation import DynamicWire
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ...language import Assign, Block, Const, Gate, Measure, Program, Reset, Statement, walk
from ..compat.transforms import NO_WIRE
from ..tracing.embedding import Embedded
from ..tracing.markers import Marker
from .blocks import Nested, inside

_FEW_WIRES = 6  # a loaded program of no more keeps its idle wires, which cost little


class Qubits:
    """Gives each wire an index, and the wires of `qml.allocate` one while they are allocated.

    Attributes:
        wires: The tape's own wires, in the order of their indices. Work wires follow them.
        idle: The wires that get no qubit, since they stay at zero and no result reads them.
        labels: A name for each qubit so far.
        place: Where the operator at hand stands, for errors.
    """

    def __init__(self, tape: QuantumScript, operators: Sequence[Operator]) -> None:
        self.idle = _idle_wires(tape, operators)
        self.wires = [wire for wire in _wire_order(tape) if wire not in self.idle]
        self.labels = list(map(str, self.wires))
        self._indices = {wire: index for index, wire in enumerate(self.wires)}
        self._spare: list[int] = []
        self.place = ""

    def of(self, wires: Iterable[Hashable]) -> tuple[int, ...]:
        """The indices of these wires. A decomposition may bring in work wires of its own."""
        for wire in wires:
            if wire in self._indices:
                continue
            if isinstance(wire, DynamicWire):
                raise ValueError(f"A wire of qml.allocate is used{self.place} while not allocated.")
            self._indices[wire] = self._new(str(wire))
        return tuple(self._indices[wire] for wire in wires)

    def allocate(self, wire: Hashable) -> int:
        """A qubit that is not in use, though it need not be at zero."""
        label = f"work{len(self.labels) - len(self.wires)}"
        self._indices[wire] = self._spare.pop() if self._spare else self._new(label)
        return self._indices[wire]

    def release(self, wires: Sequence[Hashable]) -> None:
        """Let later allocations have the qubits of these wires."""
        self._spare += self.of(wires)
        for wire in wires:
            del self._indices[wire]

    def _new(self, label: str) -> int:
        self.labels.append(label)
        return len(self.labels) - 1


def _wire_order(tape: QuantumScript) -> list[Hashable]:
    """As on `default.qubit`: 0, 1, 2, ... if those are the labels, else by first appearance."""
    labels = dict.fromkeys(
        w for x in (*tape.operations, *tape.measurements) for w in x.wires.labels
    )
    wires = [w for w in labels if not isinstance(w, DynamicWire) and w is not NO_WIRE]
    return list(range(len(wires))) if set(wires) == set(range(len(wires))) else wires


def _idle_wires(tape: QuantumScript, operators: Sequence[Operator]) -> set[Hashable]:
    """The wires of a wide loaded program that nothing moves from zero, and that no result reads."""
    if not any(isinstance(x, Embedded) for x in inside(operators)):
        return set()
    used, declared = set[Hashable](), set[Hashable]()
    for x in inside(operators):
        if isinstance(x, Embedded):
            declared.update(x.wires)
            used |= _active_wires(x)
        elif not isinstance(x, Nested | Marker):
            used.update(x.wires)
    read = [mp.wires for mp in tape.measurements if mp.mv is None]
    if len(declared) <= _FEW_WIRES or not all(read):  # a result without wires reads all
        return set()
    return declared.difference(used, *read)


def _active_wires(embedded: Embedded) -> set[Hashable]:
    """Those on which the program does more than to reset a qubit or to measure it alone."""
    acting = (s for s in walk(embedded.spec.program.body) if isinstance(s, Gate | Measure))
    return {embedded.wires[q] for s in acting if not _only_reads(s) for q in s.qubits}


def _only_reads(s: Statement) -> bool:
    return isinstance(s, Measure) and s.operators is None and len(s.qubits) == 1


def without_qubits(program: Program, idle: Collection[int]) -> Program:
    """The program without its statements on qubits that stay at zero."""

    def rule(s: Statement) -> Block:
        if isinstance(s, Measure) and _only_reads(s) and s.qubits[0] in idle:
            return (Assign(s.var, Const(0)),) if s.var else ()
        return () if isinstance(s, Reset) and s.qubit in idle else (s,)

    return program.rewritten(rule) if idle else program
