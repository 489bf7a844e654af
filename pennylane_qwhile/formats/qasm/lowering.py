"""The quantum statements that OpenQASM lacks, in terms of those that it has.

What is left: tabled gates, resets, and measurements of one qubit into a variable that only holds
bits. A random choice becomes measurements of an ancilla.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ...compiler.simplification import substituted
from ...compiler.workspace import Workspace
from ...language import (
    Assign,
    Block,
    Choose,
    Const,
    Discard,
    Expr,
    Fail,
    Gate,
    If,
    Matrix,
    Measure,
    Program,
    Reset,
    Statement,
    Var,
    While,
    op,
    rewrite,
    walk,
    written,
)
from ...language.editing import flips
from .arithmetic import EXACT_BITS, packed
from .synthesis import synthesised


def lowered(program: Program) -> tuple[Program, list[str]]:
    """The program in OpenQASM's statements, and notes on the outputs that it gains."""
    lowering = _Lowering(program)
    body = rewrite(program.body, lowering.statement)
    whole: dict[Expr, Expr] = {var: packed(bits) for var, bits in lowering.registers.items()}
    ending = [Assign(var, whole[var]) for var in dict.fromkeys(program.outputs) if var in whole]
    body = (*substituted(body, lambda x: whole.get(x, x)), *ending)
    notes = [f"Where {flag.name} is true, {meaning}" for meaning, flag in lowering.flags.items()]
    return lowering.space.program(body, *lowering.flags.values()), notes


class _Lowering:
    def __init__(self, program: Program) -> None:
        self.space = Workspace(program)
        self.wide = {written(s) for s in walk(program.body) if not _writes_a_bit(s)}
        self.writers = Counter(map(written, walk(program.body)))
        self.registers: dict[Var, tuple[Var, ...]] = {}  # variables that live on as their bits
        self.flags: dict[str, Var] = {}

    @cached_property
    def unused(self) -> Var:
        return self.space.variable("unused")

    @cached_property
    def coin(self) -> Var:
        return self.space.variable("coin")

    @cached_property
    def odds(self) -> Var:
        return self.space.variable("odds", real=True)

    def statement(self, s: Statement) -> Block:
        match s:
            case Gate():
                return tuple(_tabled(s))
            case Measure(var, qubits, None):
                return self.measurement(var, qubits)
            case Measure(var, qubits, (*operators,)):
                return self.general_measurement(var, qubits, operators)
            case Choose(var, probabilities):
                return self.choice(var, list(enumerate(probabilities)))
            case Discard():
                return self.stop("discarded", "postselection failed: leave the shot out.")
            case Fail(message):
                return self.stop("failed", f"no result is valid. {message}")
        return (s,)

    def stop(self, name: str, meaning: str) -> Block:
        """`Discard` stays, for OpenQASM's `end`."""
        if meaning not in self.flags:
            self.flags[meaning] = self.space.variable(name)
        return Assign(self.flags[meaning], Const(1)), Discard()

    def measurement(self, var: Var | None, qubits: Sequence[int]) -> Block:
        if var is None:
            return tuple(Measure(self.unused, (q,)) for q in qubits)
        if len(qubits) == 1 and var not in self.wide:
            return (Measure(var, (qubits[0],)),)
        if len(qubits) > EXACT_BITS:
            raise ValueError(f"One outcome holds at most {EXACT_BITS} qubits. Measure fewer.")
        bits = self.space.bits(var.name, len(qubits))
        measurements = tuple(map(Measure, bits, zip(reversed(qubits))))
        if self.writers[var] > 1:
            return (*measurements, Assign(var, packed(bits)))
        self.registers[var] = bits
        return measurements

    def general_measurement(
        self, var: Var | None, qubits: tuple[int, ...], operators: Sequence[Matrix]
    ) -> Block:
        """Write the outcome on ancillas, and measure those."""
        ancillas = self.space.ancillas(max(len(operators) - 1, 1).bit_length())
        matrices = np.array([m.array for m in operators])
        diagonals = np.diagonal(matrices, axis1=1, axis2=2)
        if np.isin(diagonals, (0, 1)).all() and np.count_nonzero(matrices) == matrices.shape[1]:
            gates = _lookup(diagonals.real.argmax(axis=0).tolist(), qubits, ancillas)
        else:
            gates = tuple(_tabled(_dilation(matrices, qubits, ancillas)))
        return (*map(Reset, ancillas), *gates, *self.measurement(var, ancillas))

    def choice(self, var: Var, options: list[tuple[int, Expr]]) -> Block:
        """Toss a weighted coin between the two halves of the options."""
        options = [(k, p) for k, p in options if p != Const(0)]
        if len(options) == 1:
            return (Assign(var, Const(options[0][0])),)
        low, high = options[: len(options) // 2], options[len(options) // 2 :]
        below, above = (sum((p for _, p in half), start=Const(0)) for half in (low, high))
        if [k for k, _ in options] == [0, 1] and var not in self.wide:
            return self.toss(var, above)
        branch = If(self.coin, self.choice(var, high), self.choice(var, low))
        return (*self.toss(self.coin, above / (below + above)), branch)

    def toss(self, var: Var, probability: Expr) -> Block:
        """Set `var` to 1 with this probability."""
        [ancilla] = self.space.ancillas(1)
        if isinstance(probability, Const):
            angle = 2 * math.asin(math.sqrt(min(max(probability.value, 0), 1)))
            return Reset(ancilla), Gate("ry", (ancilla,), Const(angle)), Measure(var, (ancilla,))
        # A fair coin picks the probability's k-th binary digit with odds 2**-k. That takes no
        # arcsine, which OpenQASM has for constants only, and no angle that is set at run time.
        odds = self.odds
        fair = Reset(ancilla), Gate("h", (ancilla,)), Measure(self.coin, (ancilla,))
        shift = Assign(odds, odds * 2), If(op(">=", odds, 1), (Assign(odds, odds - 1),))
        digit = Assign(var, op(">=", odds, 0.5)), Assign(odds, Const(0.0))
        return Assign(odds, probability), While(fair, self.coin, shift), *digit


def _writes_a_bit(s: Statement) -> bool:
    match s:
        case Measure(Var(real=False)):
            return s.outcomes <= 2
        case Choose(Var(real=False), odds):
            return len(odds) <= 2
        case Assign(Var(real=False), value):
            return value in (Const(0), Const(1))
    return False


def _lookup(outcomes: list[int], qubits: Sequence[int], ancillas: Sequence[int]) -> Block:
    """Write `outcomes[k]` on the ancillas where the qubits are in the basis state k."""
    usual = Counter(outcomes).most_common(1)[0][0]
    gates = list(flips(usual, ancillas))
    for state, outcome in enumerate(outcomes):
        controls = tuple((q, state >> k & 1) for k, q in enumerate(reversed(qubits)))
        changed = (q for k, q in enumerate(reversed(ancillas)) if (outcome ^ usual) >> k & 1)
        gates += (Gate("x", (q,), controls=controls) for q in changed)
    return tuple(gates)


def _dilation(matrices: np.ndarray, qubits: Sequence[int], ancillas: Sequence[int]) -> Gate:
    """A unitary that takes |0>|psi> to the sum of |m> M_m|psi>."""
    size = matrices.shape[1]
    isometry = np.zeros((size << len(ancillas), size), complex)
    isometry[: len(matrices) * size] = matrices.reshape(-1, size)
    unitary = np.hstack([isometry, np.linalg.svd(isometry)[0][:, size:]])
    where = "A measurement or a channel, with its ancillas,"
    return Gate("unitary", (*ancillas, *qubits), matrix=Matrix(unitary), where=where)


def _tabled(gate: Gate) -> Iterator[Gate]:
    """A phase under controls is a `p` on one of them; a global one is nothing."""
    for part in [gate] if gate.matrix is None else synthesised(gate):
        if part.name != "gphase":
            yield part
        elif part.controls:
            *others, (qubit, bit) = part.controls
            flip = [] if bit else [Gate("x", (qubit,))]
            yield from (*flip, Gate("p", (qubit,), part.angle, tuple(others)), *flip)
