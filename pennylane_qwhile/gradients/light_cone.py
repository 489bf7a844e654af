"""The backward light cone of a program's outputs: the gates and channels that can change them.

Go back through the program in the Heisenberg picture. At each point, all that follows is an
observable for each value of the variables. For each qubit note how little those observables do:
nothing, or nothing but read its bit. A gate that commutes with all such observables has the
derivative 0, at any angle. The analysis errs only towards keeping a gate.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..language import (
    Block,
    Gate,
    If,
    Measure,
    Program,
    Reset,
    Statement,
    While,
    blocks_of,
    expressions_of,
    variables_in,
    walk,
)

# A statement's index in the body, then for each level inside it the index of a block and in that.
Place = tuple[int, ...]


def placed(block: Block, outer: Place = ()) -> Iterator[tuple[Place, Statement]]:
    """Every statement with its place, in the order of `walk`. Equal statements differ in that."""
    for index, statement in enumerate(block):
        yield (*outer, index), statement
        for number, inner in enumerate(blocks_of(statement)):
            yield from placed(inner, (*outer, index, number))


class _Support(NamedTuple):
    """The qubits that an observable acts on, and those of them on which it need not be diagonal."""

    qubits: frozenset[int] = frozenset()
    coherent: frozenset[int] = frozenset()

    def joined(self, other: "_Support") -> "_Support":
        return _Support(self.qubits | other.qubits, self.coherent | other.coherent)


def light_cone(program: Program, last_run_of: Place | None = None) -> set[Place]:
    """The places of the gates and channels that can change the distribution of the outputs.

    With `last_run_of`, the place of a block, only the shots count that do not enter it again.
    """
    expressions = (x for statement in walk(program.body) for x in expressions_of(statement))
    read = set(variables_in(*program.outputs, *expressions))
    inside: set[Place] = set()

    def before_block(block: Block, outer: Place, support: _Support) -> _Support:
        for index in reversed(range(len(block))):
            support = before(block[index], (*outer, index), support)
        return _Support() if outer == last_run_of else support

    def before(statement: Statement, place: Place, after: _Support) -> _Support:
        match statement:
            case Gate() if not _commutes(statement, after):
                inside.add(place)
                return _before_gate(statement, after)
            case Measure(var, qubits, None):
                seen = after.qubits.union(qubits if var in read else ())
                return _Support(seen, after.coherent.difference(qubits))
            case Measure(var, qubits) if var in read or not after.qubits.isdisjoint(qubits):
                inside.add(place)
                return after.joined(_Support(frozenset(qubits), frozenset(qubits)))
            case Reset(qubit):
                return _Support(after.qubits - {qubit}, after.coherent - {qubit})
            case If(_, then, otherwise):
                first = before_block(then, (*place, 0), after)
                return first.joined(before_block(otherwise, (*place, 1), after))
            case While(guard, _, body):
                at_test = after
                while True:
                    at_start = before_block(guard, (*place, 0), at_test)
                    wider = at_test.joined(before_block(body, (*place, 1), at_start))
                    if wider == at_test:
                        return at_start
                    at_test = wider
        return after

    before_block(program.body, (), _Support())
    return inside


def _flipped(gate: Gate) -> frozenset[int]:
    """The qubits whose bits the gate can change."""
    return frozenset(() if gate.operator.is_diagonal else gate.targets)


def _commutes(gate: Gate, support: _Support) -> bool:
    return support.coherent.isdisjoint(gate.qubits) and support.qubits.isdisjoint(_flipped(gate))


def _before_gate(gate: Gate, after: _Support) -> _Support:
    """A gate that only permutes basis states, as CNOT does, leaves a diagonal observable so."""
    matrix = gate.operator.array
    permutes = gate.angle is None and np.count_nonzero(matrix) == len(matrix)
    stays_diagonal = permutes and after.coherent.isdisjoint(gate.qubits)
    coherent = frozenset[int]() if stays_diagonal else _flipped(gate)
    return after.joined(_Support(frozenset(gate.qubits), coherent))
