"""From a program's structure to the machine's instructions. Parameter values come later."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from typing import assert_never

import numpy as np

from ... import language as L
from ...compiler.dependence import Dependence
from ...compiler.scores import with_log_probability
from ...language.observables import Factor, Term
from ..requests import MeasurementRequest, final_expressions
from ..states.fusion import fuse
from ..states.gates import FixedMatrix, FusedGate, Recipe, Rotation
from ..states.layout import LANES
from ..states.operators import eigenspace_labels
from ..states.placement import place
from ..states.segments import segments
from .emitter import Emitter, is_plain_dot
from .layout import INSTRUCTION, ROUNDING, Code
from .readout import Columns, Readout
from .resources import too_large
from .reverse import Adjoint, ReverseCode

_ZERO = L.Const(0)
_MAX_QUBITS = 56  # so that a state's size in bytes fits a machine word
_MAX_EIGENVALUES = 4  # of a rotation that is not taken to its eigenbasis first
_UNITARY = 1e-13  # how far rounding takes M†M from a multiple of the identity, relative to it
# A qubit is taken for unentangled if its Bloch vector's squared length is this close to 1, which
# allows for the rounding of sums over a state. This only chooses a basis, and changes no result.
_PURE = 1e-12
_BLOCH_BRAS = np.array([[1, 0], [0, 1], [0.5**0.5, 0.5**0.5], [0.5**0.5, -1j * 0.5**0.5]])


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
    gates: tuple[Recipe, ...]
    inner: tuple[int, ...]  # for each gate, the qubits of its segment
    observed: frozenset[int]  # the gates that only the readout uses, and nothing undoes
    masks: dict[int, int]  # each qubit's bit in the index of an amplitude
    widest: int  # the most targets of any gate
    longest: int  # the most gates of any segment
    rotation_bytes: int  # the most coefficients of any gate with a computed angle
    size: int  # about the bytes that it holds on to
    last_use: int = 0

    @property
    def qubits(self) -> int:
        """How many qubits take memory."""
        return len(self.masks)

    @property
    def amplitudes(self) -> int:
        """The length of a state vector."""
        return max(1 << self.qubits, LANES)


class Assembler(Emitter):
    """Writes one program's instructions.

    With `requests` they answer those, and can go back. Without, they give the program's outputs.
    """

    def __init__(self, program: L.Program, requests: tuple[MeasurementRequest, ...] = ()) -> None:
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
        self.masks = place(program.body, range(len(program.qubits)) if requests else ())
        if len(self.masks) > _MAX_QUBITS:
            raise too_large(len(self.masks))
        self.gates: list[Recipe] = []
        self.inner: list[int] = []
        self.positions = _positions(original, bool(self.logarithm))
        self.widest, self.rotation_bytes, self.size = 0, 0, 0
        self.longest = 1
        self._factors: dict[Factor, tuple[Recipe, float]] = {}
        self._rotation = cache(Rotation)
        self._bloch: dict[int, list[int]] = {}

    def assembly(self) -> Assembly:
        """Write the instructions of the whole program."""
        self.block(self.program.body)
        own_gates, columns = len(self.gates), None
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
            tuple(self.gates),
            tuple(self.inner),
            frozenset(range(own_gates, len(self.gates))),
            self.masks,
            self.widest,
            self.longest,
            self.rotation_bytes,
            self.size + 100 * len(self.instructions),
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
        groups = fuse([s for s in row if isinstance(s, L.Gate)], len(self.masks))
        self.apply([FusedGate(group, self.masks) for group in groups])
        if qubits := {s.qubit for s in row if isinstance(s, L.Reset)}:
            with self.scope():
                self.reset(qubits)

    def apply(self, gates: Sequence[Recipe], code: Code = Code.APPLY) -> None:
        """Write the instructions that apply these gates, one for each segment."""
        for inner, members in segments([x.footprint for x in gates], self._width):
            self.emit(code, a=len(self.gates), b=len(members))
            self.longest = max(self.longest, len(members))
            for position in members:
                self._add(gates[position], inner)

    def single(self, gate: Recipe) -> int:
        """The number of a new gate that is a segment of its own."""
        self._add(gate, segments([gate.footprint], self._width)[0].inner)
        return len(self.gates) - 1

    @property
    def _width(self) -> int:
        return max(len(self.masks), LANES.bit_length() - 1)

    def _add(self, gate: Recipe, inner: int) -> None:
        self.gates.append(gate)
        self.inner.append(inner)
        targets = gate.footprint.targets.bit_count()
        self.widest = max(self.widest, targets)
        self.size += (1000 + 64 * 4**targets) * (3 if self.requests else 1)

    def fixed(self, matrix: np.ndarray, qubits: Sequence[int], whole: bool = False) -> Recipe:
        """A matrix on the program's qubits."""
        return FixedMatrix(matrix, tuple(self.masks[q] for q in qubits), whole)

    def observe(self, term: Term) -> float:
        """Apply a term to the image, up to the factor that is returned.

        The matrices that are applied have largest entries of 1, whatever the observable's unit.
        """
        coefficient = term.coefficient
        for factor in term.factors:
            if factor not in self._factors:
                size = float(abs(factor.matrix).max()) or 1.0
                self._factors[factor] = self.fixed(factor.matrix / size, factor.qubits), size
            coefficient *= self._factors[factor][1]
        self.apply([self._factors[factor][0] for factor in term.factors], Code.OBSERVE)
        return coefficient

    def statement(self, statement: L.Statement) -> None:
        """Write one statement."""
        match statement:
            case L.Gate(angle=L.Expr() as angle) if _is_computed(statement):
                self.rotate(statement, self.value(angle))
            case L.Gate() | L.Reset():
                self.together([statement])
            case L.Assign():
                self.reverse.assignments([(statement, self.origin)])
            case L.Measure(var, qubits, operators):
                to = self.temporary() if var is None else self.variables[var]
                if operators:
                    self.measure_with(to, qubits, [m.array for m in operators])
                else:
                    self.measure(to, qubits)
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
        generator, (values, vectors) = gate.operator, gate.operator.spectrum
        is_rich = eigenspace_labels(values).max() >= _MAX_EIGENVALUES
        if diagonalised := is_rich and not generator.is_diagonal:
            generator = L.Matrix(np.diag(values))
            self.apply([self.fixed(vectors.conj().T, gate.targets)])
        varies = bool(self.requests) and self.reverse.moves(gate.angle or _ZERO)
        targets = tuple(self.masks[q] for q in gate.targets)
        controls = tuple((self.masks[q], bit) for q, bit in gate.controls)
        rotation = self._rotation(generator, targets, controls, varies)
        if varies:
            self.reverse.angle(gate.angle or _ZERO, rotation.scale)
        self.emit(Code.ROTATE, a=self.single(rotation), b=angle)
        self.rotation_bytes = max(self.rotation_bytes, rotation.operator.nbytes)
        if diagonalised:
            self.apply([self.fixed(vectors, gate.targets)])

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
        unread, masks = self.temporary(), self.masks
        skip = None if self.requests else self.emit(Code.RESTART, a=sum(masks[q] for q in qubits))
        for qubit in sorted(qubits, key=masks.__getitem__, reverse=True):
            if self.requests:
                with self.scope():
                    self.align(qubit)
            self.emit(Code.MEASURE, unread, masks[qubit], self.number(0))
            self.emit(Code.CLEAR, a=masks[qubit])
        if skip is not None:
            self.land(skip)

    def align(self, qubit: int) -> None:
        """Turn the qubit to a basis state, if it is in a pure state of its own.

        A reset does the same after any rotation of its qubit, so the derivatives stay right when
        these two angles are taken for constants.
        """
        skips = [self.emit(Code.JUMP_IF_KNOWN, a=self.masks[qubit])]
        if qubit not in self._bloch:
            matrices = (self.fixed(np.outer([1, 0], x), [qubit], whole=True) for x in _BLOCH_BRAS)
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
        places = [(self.masks[q], 1 << i) for i, q in enumerate(reversed(qubits))]
        for mask, worth in sorted(places, reverse=True):
            self.emit(Code.MEASURE, to, mask, self.number(worth))

    def measure_with(self, to: int, qubits: Sequence[int], matrices: list[np.ndarray]) -> None:
        """Write a measurement with these Kraus operators."""
        if (fixed := _fixed_probabilities(matrices)) is None:
            gates = [self.single(self.fixed(m, qubits, whole=True)) for m in matrices]
            weights = [self.temporary() for _ in matrices]
            for weight, gate in zip(weights, gates, strict=True):
                self.emit(Code.WEIGH, weight, gate)
        else:
            unitaries = [m / np.sqrt(p or 1) for m, p in zip(matrices, fixed, strict=True)]
            gates = [self.single(self.fixed(u, qubits)) for u in unitaries]
            weights = [self.number(p) for p in fixed]

        def outcome(m: int) -> None:
            self.set(to, m)
            if fixed is None:
                self.emit(Code.COLLAPSE, a=gates[m], b=weights[m])
            else:
                self.emit(Code.APPLY, a=gates[m], b=1)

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


def _fixed_probabilities(matrices: list[np.ndarray]) -> list[float] | None:
    """The outcomes' probabilities, if each operator is a multiple of a unitary."""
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
    return fixed.tolist() if (deviations <= _UNITARY * fixed).all() else None
