"""From a program's structure to the machine's instructions. Parameter values come later."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, NamedTuple, assert_never

import numpy as np

from ... import language as L
from ...compiler.dependence import Dependence
from ...compiler.scores import with_log_probability
from ...language.caching import small_matrix_cache
from ...language.observables import Factor, Term
from ..job import Route
from ..requests import MeasurementRequest, final_expressions
from ..states.dense.table import DenseTable
from ..states.sparse.table import SparseTable
from ..states.tables import GateTable, eigenspace_labels, scale
from . import resources
from .emitter import Emitter, is_plain_dot
from .layout import INSTRUCTION, ROUNDING, Code
from .readout import Columns, Readout
from .reverse import Adjoint, ReverseCode

_ZERO = L.Const(0)
_MAX_DENSE_QUBITS = 56  # so that a state's size in bytes fits a machine word
_MAX_EIGENVALUES = 4  # of a rotation that is not taken to its eigenbasis first
_UNITARY = 1e-13  # how far rounding takes M†M from a multiple of the identity, relative to it
_PAULI_ROUNDING = 1e-15  # how far rounding takes an entry of M / sqrt(p) from 0, 1 or i
# A qubit is taken for unentangled if its Bloch vector's squared length is this close to 1, which
# allows for the rounding of sums over a state. This only chooses a basis, and changes no result.
_PURE = 1e-12
_BLOCH_BRAS = np.array([[1, 0], [0, 1], [0.5**0.5, 0.5**0.5], [0.5**0.5, -1j * 0.5**0.5]])
_BLOCH_PROJECTIONS = [L.Matrix(np.outer([1, 0], x)) for x in _BLOCH_BRAS]


@dataclass
class Assembly:
    """A program as the machine runs it. It ends by counting the registers `outputs`.

    Those are the program's outputs, or the `columns` that answer some requests about its state.
    """

    instructions: np.ndarray
    origins: tuple[int, ...]  # each instruction's statement, by its position in `walk`
    constants: np.ndarray  # in memory order, with room for the parameters
    parameters: np.ndarray  # two rows: places among the constants, and their parameters' indices
    gradient: np.ndarray  # two such rows for the places that add up the parameters' derivatives
    adjoints: range  # the registers of the variables' adjoints
    most_saved: int  # a bound on the values that one step puts on the stack
    registers: int
    outputs: np.ndarray
    requests: tuple[MeasurementRequest, ...]
    columns: Columns | None
    table: GateTable[Any]
    undone: range  # the gates that the backward pass may come to; the others serve the readout
    amplitudes: int  # that a vector has room for; a sparse one gets more whenever it outgrows that
    size: int  # about the bytes that it holds on to
    last_use: int = 0


class Assembler(Emitter):
    """Writes one program's instructions.

    With `requests` they answer those, and can go back. Without, they give the program's outputs.
    """

    def __init__(
        self, program: L.Program, requests: tuple[MeasurementRequest, ...], route: Route
    ) -> None:
        results = final_expressions(requests)
        original = program
        program, self.logarithm = with_log_probability(program) if requests else (program, None)
        # The vectors of inner products come first, so that each lies in adjacent registers.
        dots = (
            s.value for s in L.walk(program.body) if isinstance(s, L.Assign) and is_plain_dot(s)
        )
        variables = [*L.variables_in(*dots), *program.variables, *L.variables_in(*results)]
        super().__init__(list(dict.fromkeys(variables)))
        results += [self.logarithm] if self.logarithm else []
        self.reverse = ReverseCode(self, Dependence(program).active(results) if requests else ())
        self.program, self.requests = program, requests
        others = range(len(program.qubits)) if requests else ()
        self.table: GateTable[Any]
        if route == "sparse":
            self.table = SparseTable(program.body, others)
            self.amplitudes = resources.FIRST_CAPACITY
        else:
            self.table = dense = DenseTable(program.body, others)
            if len(dense.masks) > _MAX_DENSE_QUBITS:
                raise resources.too_large(len(dense.masks))
            self.amplitudes = dense.amplitudes
        self.positions = _positions(original, bool(self.logarithm))
        self._factors: dict[Factor, tuple[Any, float]] = {}
        self._bloch: dict[int, list[int]] = {}

    def assembly(self) -> Assembly:
        """Write the instructions of the whole program."""
        self.block(self.program.body)
        own_gates, columns = len(self.table.gates), None
        if self.requests:
            outputs, columns = Readout(self, self.reverse, self.requests, self.observe).write(
                self.logarithm
            )
            self.reverse.write_routines()
        else:
            outputs = [self.variables[var] for var in self.program.outputs]
            self.emit(Code.FINISH)
        constants, adjoints = self.constants[::-1], self.reverse.count
        saves = sum(code == Code.SAVE for code, *_ in self.instructions)
        return Assembly(
            np.array([tuple(x) for x in self.instructions], INSTRUCTION),
            tuple(self.origins),
            np.array([x.value if isinstance(x, L.Const) else 0 for x in constants], float),
            _parameters_among(constants),
            _parameters_among([x.of if isinstance(x, Adjoint) else _ZERO for x in constants]),
            range(self.reverse.first, self.reverse.first + adjoints),
            saves + adjoints,
            max(self.registers, 1),  # an unused field names register 0
            np.array(outputs, np.int64),
            self.requests,
            columns,
            self.table,
            range(own_gates),
            self.amplitudes,
            self.table.size * (3 if self.requests else 1) + 100 * len(self.instructions),
        )

    def block(self, block: L.Block) -> None:
        """Fixed gates in a row go together, and so do resets. Assignments may pass them."""
        row: list[L.Gate | L.Reset] = []
        for are_assignments, group in groupby(block, lambda s: isinstance(s, L.Assign)):
            if are_assignments:
                self.reverse.assignments(
                    [(s, next(self.positions)) for s in group if isinstance(s, L.Assign)]
                )
                continue
            for statement in group:
                computed = _is_computed(statement)
                if row and (computed or not isinstance(statement, type(row[0]))):
                    self.together(row)
                    row = []
                self.origin = next(self.positions)
                if isinstance(statement, L.Gate | L.Reset) and not computed:
                    row.append(statement)
                    continue
                with self.scope():
                    self.statement(statement)
        self.together(row)

    def together(self, row: Sequence[L.Gate | L.Reset]) -> None:
        """Write a row of gates with fixed angles, or of resets."""
        self.apply(self.table.row([s for s in row if isinstance(s, L.Gate)]))
        if qubits := {s.qubit for s in row if isinstance(s, L.Reset)}:
            with self.scope():
                self.reset(qubits)

    def apply(self, gates: Sequence[Any], code: Code = Code.APPLY) -> None:
        """Write the instructions that apply these gates of the table, one for each segment."""
        for segment in self.table.add(gates):
            self.emit(code, a=segment.start, b=len(segment))

    def single(self, gate: Any) -> int:
        """The number of a new gate that is a segment of its own."""
        return self.table.add([gate])[0].start

    def observe(self, term: Term) -> float:
        """Apply a term to the image, up to the factor that is returned.

        The matrices that are applied have largest entries of 1, whatever the observable's unit.
        """
        coefficient = term.coefficient
        for factor in term.factors:
            if factor not in self._factors:
                size = float(abs(factor.matrix).max()) or 1.0
                self._factors[factor] = (
                    self.table.fixed(L.Matrix(factor.matrix / size), factor.qubits),
                    size,
                )
            coefficient *= self._factors[factor][1]
        self.apply([self._factors[factor][0] for factor in term.factors], Code.OBSERVE)
        return coefficient

    def statement(self, statement: L.Statement) -> None:
        """Write one statement of those that `block` does not put together."""
        match statement:
            case L.Gate(angle=L.Expr() as angle) if _is_computed(statement):
                self.rotate(statement, self.value(angle))
            case L.Gate() | L.Reset() | L.Assign():
                raise AssertionError(f"{statement} belongs in a row.")
            case L.Measure(var, qubits, operators):
                to = None if var is None else self.variables[var]
                if operators:
                    self.measure_with(to, qubits, operators)
                else:
                    self.measure(self.temporary() if to is None else to, qubits)
            case L.Choose(var, probabilities):
                to = self.variables[var]
                self.draw(self.checked_bisection(probabilities), lambda k: self.set(to, k))
            case L.If():
                self.conditional(statement)
            case L.While():
                self.loop(statement)
            case L.Discard():
                self.emit(Code.DISCARD)
            case L.Fail():
                self.emit(Code.FAIL)
            case _:
                assert_never(statement)

    def rotate(self, gate: L.Gate, angle: int) -> None:
        """Write a rotation by the angle in this register.

        Each eigenvalue costs a matrix, so a gate with many goes to its eigenbasis first.
        """
        if not gate.qubits:
            if self.requests:  # a global phase does nothing, but an undefined one is refused
                self.emit(Code.FINITE, self.temporary(), angle)
            return
        values, vectors = gate.operator.spectrum
        is_rich = eigenspace_labels(values).max() >= _MAX_EIGENVALUES
        if diagonalised := is_rich and not gate.operator.is_diagonal:
            gate = replace(gate, name="evolve", matrix=L.Matrix(np.diag(values)))
            self.apply([self.table.fixed(L.Matrix(vectors.conj().T), gate.targets)])
        varies = bool(self.requests) and self.reverse.moves(gate.angle or _ZERO)
        if varies:
            self.reverse.angle(gate.angle or _ZERO, scale(gate))
        self.emit(Code.ROTATE, a=self.single(self.table.rotation(gate, varies)), b=angle)
        if diagonalised:
            self.apply([self.table.fixed(L.Matrix(vectors), gate.targets)])

    def conditional(self, statement: L.If) -> None:
        """Write a branch."""
        skip = self.jump_unless(statement.condition)
        self.block(statement.then)
        if statement.otherwise:
            skip = self.otherwise(skip)
            self.block(statement.otherwise)
        self.land(skip)

    def loop(self, loop: L.While) -> None:
        """Write a loop."""
        origin, rounds = self.origin, self.temporary()
        self.set(rounds, 0)
        start = len(self.instructions)
        self.block(loop.guard)
        self.origin = origin
        leave = self.jump_unless(loop.condition)
        if not loop.internal:
            self.emit(Code.ROUND, rounds)
        self.block(loop.body)
        self.jump(start)
        self.land(leave)

    def reset(self, qubits: set[int]) -> None:
        """Write resets, as measurements that nothing reads.

        A shot needs no outcome where the qubits hold all of the state. A derivative does need
        the state that was lost, and is spared a branch where one qubit is unentangled.
        """
        unread, table = self.temporary(), self.table
        skip = None if self.requests else self.emit(Code.RESTART, a=table.qubit_set(qubits))
        for qubit in sorted(qubits, key=table.qubit, reverse=True):
            if self.requests:
                with self.scope():
                    self.align(qubit)
            self.emit(Code.MEASURE, unread, table.qubit(qubit), self.number(0))
            self.emit(Code.CLEAR, a=table.qubit(qubit))
        if skip is not None:
            self.land(skip)

    def align(self, qubit: int) -> None:
        """Turn the qubit to a basis state, if it is in a pure state of its own.

        A reset does the same after any rotation of its qubit, so the derivatives stay right when
        these two angles are taken for constants.
        """
        skips = [self.emit(Code.JUMP_IF_KNOWN, a=self.table.qubit(qubit))]
        if qubit not in self._bloch:
            matrices = (self.table.fixed(x, [qubit], whole=True) for x in _BLOCH_PROJECTIONS)
            self._bloch[qubit] = [self.single(x) for x in matrices]

        def weight(number: int) -> L.Expr:
            self.emit(Code.WEIGH, to := self.temporary(), self._bloch[qubit][number])
            return self.named(to)

        def stored(expr: L.Expr) -> L.Expr:
            return self.named(self.value(expr))

        zero, one = weight(0), weight(1)
        skips.append(self.jump_unless(L.op("and", zero, one)))
        z = stored((zero - one) / (zero + one))
        x, y = (stored(weight(k) * 2 / (zero + one) - 1) for k in (2, 3))
        skips.append(self.jump_unless(L.op(">", x * x + y * y + z * z, 1 - _PURE)))
        azimuth = stored(L.op("if", y, L.op("arctan", y / x), 0.0))
        across = x * L.op("cos", azimuth) + y * L.op("sin", azimuth)
        for name, angle in ("rz", -azimuth), ("ry", -L.op("arctan", across / z)):
            self.rotate(L.Gate(name, (qubit,), _ZERO), self.value(angle))
        for skip in skips:
            self.land(skip)

    def measure(self, to: int, qubits: Sequence[int]) -> None:
        """One qubit at a time, highest first: each step reads half as much, and in one piece."""
        self.set(to, 0)
        places = [(self.table.qubit(q), 1 << i) for i, q in enumerate(reversed(qubits))]
        for qubit, worth in sorted(places, reverse=True):
            self.emit(Code.MEASURE, to, qubit, self.number(worth))

    def measure_with(
        self, to: int | None, qubits: Sequence[int], operators: tuple[L.Matrix, ...]
    ) -> None:
        """Write a measurement with these Kraus operators. Without a register it is a channel."""
        if (mixture := _mixture(operators)) is None:
            gates = [self.single(self.table.fixed(m, qubits, whole=True)) for m in operators]
            weights = [self.temporary() for _ in operators]
            for weight, gate in zip(weights, gates, strict=True):
                self.emit(Code.WEIGH, weight, gate)
        else:
            weights = list(map(self.number, mixture.probabilities))

        def outcome(m: int) -> None:
            if to is not None:
                self.set(to, m)
            if mixture is None:
                self.emit(Code.COLLAPSE, a=gates[m], b=weights[m])
            elif (unitary := mixture.unitaries[m]) is not None:
                self.emit(Code.APPLY, a=self.single(self.table.fixed(unitary, qubits)), b=1)

        self.draw(self.bisection(weights), outcome)


def _positions(program: L.Program, has_score: bool) -> Iterator[int]:
    """Each statement's position in `walk`. A choice lends its own to the two that score it."""
    scored = Dependence(program).moving_draws() if has_score else ()
    for position, s in enumerate(L.walk(program.body)):
        yield from [position] * (3 if isinstance(s, L.Choose) and s in scored else 1)


def _parameters_among(constants: Sequence[L.Expr]) -> np.ndarray:
    pairs = [(place, x.index) for place, x in enumerate(constants) if isinstance(x, L.Param)]
    return np.array(pairs, np.int64).reshape(-1, 2).T


def _is_computed(statement: L.Statement) -> bool:
    """Whether this is a rotation whose angle only a shot can tell."""
    return isinstance(statement, L.Gate) and not L.is_fixed(statement.angle or _ZERO)


class _Mixture(NamedTuple):
    """Unitaries, of which one is applied at random. None stands for the identity."""

    probabilities: list[float]
    unitaries: list[L.Matrix | None]


@small_matrix_cache(256)  # a noise model repeats a few channels hundreds of times
def _mixture(operators: tuple[L.Matrix, ...]) -> _Mixture | None:
    """The measurement as a mixture, if each operator is a multiple of a unitary."""
    matrices = [x.array for x in operators]
    effects = np.array([m.conj().T @ m for m in matrices])
    identity, fixed = np.eye(len(matrices[0])), effects[:, 0, 0].real
    error = abs(effects.sum(axis=0) - identity).max()
    if not error <= ROUNDING:
        raise ValueError(
            f"The {len(matrices)} operators M of a measurement or channel are not complete: the "
            f"sum of M^dagger M differs from the identity by {error:.3g}. Add the missing "
            "operator, or normalise them."
        )
    deviations = abs(effects - fixed[:, None, None] * identity).max(axis=(1, 2))
    if not (deviations <= _UNITARY * fixed).all():
        return None
    unitaries = (_snapped(m / np.sqrt(p or 1)) for m, p in zip(matrices, fixed, strict=True))
    changes = [None if np.array_equal(u, identity) else L.Matrix(u) for u in unitaries]
    return _Mixture(fixed.tolist(), changes)


def _snapped(unitary: np.ndarray) -> np.ndarray:
    """A Pauli matrix as itself, whatever the strength that it was multiplied and divided by."""
    return unitary.round() if abs(unitary - unitary.round()).max() < _PAULI_ROUNDING else unitary
