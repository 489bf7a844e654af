"""From a program's structure to the machine's instructions. Parameter values come later."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from ... import language as L
from .emitter import Emitter
from .fusion import FusedGate, fuse
from .layout import INSTRUCTION, LANES, ROUNDING, Code
from .operators import Operator, eigenspace_labels
from .placement import place
from .resources import too_large

Recipe = Callable[[Sequence[float]], Operator]  # from the parameter values

_ZERO = L.Const(0)
_MAX_QUBITS = 56  # so that a state's size in bytes fits a machine word


@dataclass
class Assembly:
    """A program as the machine runs it."""

    instructions: np.ndarray
    origins: tuple[int, ...]  # each instruction's statement, by its position in `walk`
    constants: np.ndarray  # in memory order, with room for the parameters
    parameters: tuple[tuple[int, int], ...]  # (place among the constants, parameter's index)
    registers: int
    outputs: np.ndarray
    recipes: tuple[Recipe, ...]
    qubits: int
    widest: int  # the most targets of any operator
    rotation_bytes: int  # the most coefficients of any operator with a computed angle
    size: int  # about the bytes that it holds on to
    last_use: int = 0

    @property
    def amplitudes(self) -> int:
        """The length of a state vector."""
        return max(1 << self.qubits, LANES)


class Assembler(Emitter):
    """Writes one program's instructions."""

    def __init__(self, program: L.Program) -> None:
        super().__init__(program.variables)
        self.program, self.masks = program, place(program.body)
        if len(self.masks) > _MAX_QUBITS:
            raise too_large(len(self.masks))
        self.recipes: list[Recipe] = []
        self.positions, self.widest, self.rotation_bytes, self.size = count(), 0, 0, 0

    def assembly(self) -> Assembly:
        self.block(self.program.body)
        self.emit(Code.FINISH)
        constants = list(self.constants)[::-1]
        return Assembly(
            np.array([tuple(x) for x in self.instructions], INSTRUCTION),
            tuple(self.origins),
            np.array([x.value if isinstance(x, L.Const) else 0 for x in constants], float),
            tuple((i, x.index) for i, x in enumerate(constants) if isinstance(x, L.Param)),
            max(self.registers, 1),  # an unused field names register 0
            np.array([self.variables[var] for var in self.program.outputs], np.int64),
            tuple(self.recipes),
            len(self.masks),
            self.widest,
            self.rotation_bytes,
            self.size + 100 * len(self.instructions),
        )

    def block(self, block: L.Block) -> None:
        """Fixed gates in a row go together, and so do resets. Assignments may pass them."""
        row: list[L.Gate | L.Reset] = []
        for statement in block:
            computed = isinstance(statement, L.Gate) and not L.is_fixed(statement.angle or _ZERO)
            if row and (computed or not isinstance(statement, (L.Assign, type(row[0])))):
                self.together(row)
                row = []
            self.origin = next(self.positions)
            if isinstance(statement, L.Gate | L.Reset) and not computed:
                row.append(statement)
                continue
            with self.scope():
                self.statement(statement)
        self.together(row)

    def together(self, row: list[L.Gate | L.Reset]) -> None:
        for group in fuse([s for s in row if isinstance(s, L.Gate)], len(self.masks)):
            targets = len(group.qubits if len(group.gates) > 1 else group.gates[0].targets)
            self.emit(Code.APPLY, a=self.operator(FusedGate(group, self.masks), targets))
        if masks := {self.masks[s.qubit] for s in row if isinstance(s, L.Reset)}:
            with self.scope():
                self.reset(masks)

    def operator(self, recipe: Recipe, targets: int) -> int:
        self.recipes.append(recipe)
        self.widest = max(self.widest, targets)
        self.size += 1000 + 64 * 4**targets
        return len(self.recipes) - 1

    def fixed(self, matrix: np.ndarray, qubits: Sequence[int], whole: bool = False) -> int:
        operator = Operator(matrix, tuple(self.masks[q] for q in qubits), whole=whole)
        return self.operator(lambda values: operator, len(qubits))

    def statement(self, statement: L.Statement) -> None:
        match statement:
            case L.Gate(angle=L.Expr() as angle):
                self.rotate(statement, self.value(angle))
            case L.Assign(var, value):
                self.compute(value, self.variables[var])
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
                raise TypeError(f"The sampler can't run {statement!r}, which is no statement.")

    def rotate(self, gate: L.Gate, angle: int) -> None:
        """Each eigenvalue costs a matrix, so a gate with many goes to its eigenbasis first."""
        if not gate.qubits:
            return
        generator, (values, vectors) = gate.operator, gate.operator.spectrum
        if diagonalised := eigenspace_labels(values).max() >= 4 and not generator.is_diagonal:
            generator = L.Matrix(np.diag(values))
            self.emit(Code.APPLY, a=self.fixed(vectors.conj().T, gate.targets))
        controls = [(self.masks[q], bit) for q, bit in gate.controls]
        operator = Operator.rotation(
            generator, tuple(map(self.masks.__getitem__, gate.targets)), controls
        )
        self.emit(Code.ROTATE, a=self.operator(lambda _: operator, len(gate.targets)), b=angle)
        self.rotation_bytes = max(self.rotation_bytes, operator.nbytes)
        if diagonalised:
            self.emit(Code.APPLY, a=self.fixed(vectors, gate.targets))

    def conditional(self, statement: L.If) -> None:
        skip = self.jump_unless(statement.condition)
        self.block(statement.then)
        if statement.otherwise:
            skip = self.otherwise(skip)
            self.block(statement.otherwise)
        self.land(skip)

    def loop(self, loop: L.While) -> None:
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

    def reset(self, masks: set[int]) -> None:
        skip, unread = self.emit(Code.RESTART, a=sum(masks)), self.temporary()
        for mask in sorted(masks, reverse=True):
            self.emit(Code.MEASURE, unread, mask, self.number(0))
            self.emit(Code.CLEAR, a=mask)
        self.land(skip)

    def measure(self, to: int, qubits: Sequence[int]) -> None:
        """One qubit at a time, highest first: each step reads half as much, and in one piece."""
        self.set(to, 0)
        places = [(self.masks[q], 1 << i) for i, q in enumerate(reversed(qubits))]
        for mask, worth in sorted(places, reverse=True):
            self.emit(Code.MEASURE, to, mask, self.number(worth))

    def measure_with(self, to: int, qubits: Sequence[int], matrices: list[np.ndarray]) -> None:
        if (fixed := fixed_probabilities(matrices)) is None:
            operators = [self.fixed(m, qubits, whole=True) for m in matrices]
            weights = [self.temporary() for _ in matrices]
            for weight, operator in zip(weights, operators, strict=True):
                self.emit(Code.WEIGH, weight, operator)
        else:
            unitaries = [m / np.sqrt(p or 1) for m, p in zip(matrices, fixed, strict=True)]
            operators = [self.fixed(u, qubits) for u in unitaries]
            weights = [self.number(p) for p in fixed]

        def outcome(m: int) -> None:
            self.set(to, m)
            self.emit(Code.APPLY, a=operators[m])
            if fixed is None:
                self.emit(Code.RESCALE, a=weights[m])

        self.draw(self.bisection(weights), outcome)


def fixed_probabilities(matrices: list[np.ndarray]) -> list[float] | None:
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
    return fixed.tolist() if (deviations <= 1e-13 * fixed).all() else None
