"""The passes that fit a program's quantum statements to what a back end can apply.

After each, measurements are in the computational basis. Ancillas are left at zero.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from math import pi

import numpy as np

from ..language import (
    Const,
    Expr,
    Gate,
    Matrix,
    Measure,
    Program,
    Reset,
    Statement,
    elementary,
    is_fixed,
    map_expressions,
    walk,
)
from .choices import with_coins
from .dilation import check_size, dilated, exceptions, nearest_unitary
from .fusion import with_euler_angles
from .synthesis import synthesised

_MAX_CONTROLS = 4  # synthesis doubles with each; an ancilla for a further one costs 12 CNOTs
_FEW_GATES = 8  # Q#'s interpreter runs so many sooner than one `ApplyUnitary`


def lower(program: Program) -> Program:
    """For Q#: matrices stay, but have no controls, and each random choice has two outcomes."""
    return with_coins(_by_gate(program, _applicable), None)


def for_sparse(program: Program) -> Program:
    """After `lower`, for Q#'s interpreter, where Toffoli gates and ancillas are cheap."""

    def rule(gate: Gate, free: int) -> Iterable[Gate]:
        if gate.matrix is None:
            return _joined(gate, free, 2 if gate.name in ("x", "gphase") else 1)
        is_small = gate.angle is not None and len(gate.targets) <= 2
        return parts if is_small and len(parts := synthesised(gate)) <= _FEW_GATES else (gate,)

    return _by_gate(program, rule)


def for_dense(program: Program) -> Program:
    """After `lower`, for a simulator without matrices, where a further qubit doubles all costs."""
    return with_coins(_by_gate(program, lambda gate, _: synthesised(gate)), len(program.qubits))


def for_text(program: Program) -> Program:
    """For a language that has the gates of the table under any controls, and no random numbers."""
    program = replace(program, body=with_euler_angles(program.body))
    return with_coins(_by_gate(program, _tabled), len(program.qubits))


def for_machine(program: Program) -> Program:
    """For QIR: one-qubit gates, CNOT, CZ and RZZ, which the vendors' compilers all take."""

    def rule(gate: Gate, free: int) -> Iterable[Gate]:
        parts = [y for x in _tabled(gate, free) for y in _joined(x, _past(x, free), _MAX_CONTROLS)]
        return (x for part in parts for y in synthesised(part) for x in _common(y))

    program = replace(program, body=with_euler_angles(program.body))
    return with_coins(_by_gate(program, rule), len(program.qubits), any_angle=True)


def _common(gate: Gate) -> Sequence[Gate]:
    def each(name: str, angle: Expr | None = None) -> list[Gate]:
        return [Gate(name, (q,), angle) for q in gate.targets]

    match gate.name, gate.targets:
        case "sx" | "sxdg", _:
            return each("rx", Const(pi / 2 if gate.name == "sx" else -pi / 2))
        case "y", _ if gate.controls:
            return *each("sdg"), replace(gate, name="x"), *each("s")
        case "rxx" | "ryy", _:
            basis = each("h") if gate.name == "rxx" else each("rx", Const(pi / 2))
            return *basis, replace(gate, name="rzz"), *(x.inverse() for x in basis)
        case "swap", (a, b):
            return [Gate("x", (x,), controls=((y, 1),)) for x, y in ((a, b), (b, a), (a, b))]
    return (gate,)


def _by_gate(program: Program, rule: Callable[[Gate, int], Iterable[Gate]]) -> Program:
    """Dilate, and apply a rule that may borrow the qubits from a given index on."""
    first = len(program.qubits)

    def statement(original: Statement) -> Iterable[Statement]:
        for s in dilated(map_expressions(original, elementary), first):
            yield from rule(s, _past(s, first)) if isinstance(s, Gate) else (s,)

    program = program.rewritten(statement)
    used = [q for s in walk(program.body) if isinstance(s, Gate | Measure) for q in s.qubits]
    used += [s.qubit for s in walk(program.body) if isinstance(s, Reset)]
    ancillas = (f"ancilla[{k}]" for k in range(max(used, default=-1) + 1 - first))
    return replace(program, qubits=(*program.qubits, *ancillas))


def _past(gate: Gate, free: int) -> int:
    return max([free - 1, *gate.qubits]) + 1


def _joined(gate: Gate, free: int, most: int) -> Sequence[Gate]:
    """Synthesise, once Toffoli gates have joined all but `most` of the controls in ancillas."""
    flips = [Gate("x", (qubit,)) for qubit, bit in gate.controls if not bit]
    controls = [(qubit, 1) for qubit, _ in gate.controls]
    joins: list[Gate] = []
    while len(controls) > most:
        joins.append(Gate("x", (free + len(joins),), controls=tuple(controls[:2])))
        controls[:2] = [(joins[-1].targets[0], 1)]
    gate = replace(gate, controls=tuple(controls))
    core = [gate] if gate.name == "x" and len(controls) <= 2 else synthesised(gate)
    return (*flips, *joins, *core, *reversed(joins), *flips)


def _tabled(gate: Gate, free: int) -> Sequence[Gate]:
    if gate.matrix is not None:
        # Synthesis takes 2**n CNOTs for a diagonal, and one phase under n controls about 12 n.
        phases = _few_phases(gate, len(gate.matrix.array) / max(12 * len(gate.targets), 1))
        parts = [part for phase in phases for part in _tabled(phase, free)]
        return parts if phases else _joined(gate, free, _MAX_CONTROLS)
    if gate.name != "gphase" or not gate.controls:
        return () if gate.name == "gphase" else (gate,)
    *others, (qubit, bit) = gate.controls
    flip = [] if bit else [Gate("x", (qubit,))]
    return (*flip, replace(gate, name="p", targets=(qubit,), controls=tuple(others)), *flip)


def _few_phases(gate: Gate, most: float) -> list[Gate]:
    """Controlled phases for a diagonal matrix, if it sets at most so many basis states apart."""
    if not gate.operator.is_diagonal:
        return []
    diagonal = np.diagonal(gate.operator.array)
    usual, others = exceptions(-diagonal.real if gate.angle else np.angle(diagonal), gate.targets)
    changes = {(): usual} | {controls: phase - usual for controls, phase in others.items()}
    return [
        Gate("gphase", (), (gate.angle or Const(1.0)) * change, gate.controls + controls)
        for controls, change in changes.items()
        if change and len(others) <= most
    ]


def _applicable(gate: Gate, free: int) -> Sequence[Gate]:
    """Make a control part of the matrix. Several are first joined in an ancilla."""
    if gate.matrix is None:
        return (gate,)
    if phases := _few_phases(gate, gate.matrix.array.size / 16):  # `ApplyUnitary` reads each entry
        return phases
    if gate.angle and not is_fixed(gate.angle):  # no matrix can be passed in for it
        return [part for x in _joined(gate, free, _MAX_CONTROLS) for part in _applicable(x, free)]
    if len(gate.controls) > 1:
        join = Gate("x", (free,), controls=gate.controls)
        return (join, *_applicable(replace(gate, controls=((free, 1),)), free + 1), join)
    check_size(len(gate.qubits), f"The gate {gate.where}".strip())
    matrix = gate.matrix.array if gate.angle else nearest_unitary(gate.matrix.array)
    for _, bit in gate.controls:
        idle = np.eye(len(matrix)) * (gate.angle is None)
        matrix = np.kron(np.diag([1 - bit, bit]), matrix) + np.kron(np.diag([bit, 1 - bit]), idle)
    return (replace(gate, targets=gate.qubits, controls=(), matrix=Matrix(matrix)),)
