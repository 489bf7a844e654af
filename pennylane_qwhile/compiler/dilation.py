"""Rewrite what Q# has no operation for: general measurements, and matrices under controls."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..language import Const, Gate, Matrix, Measure, Program, Reset, Statement, rewrite, walk

# `ApplyUnitary` checks its matrix at every call, which takes seconds at this size.
MAX_MATRIX_QUBITS = 10

Rule = Callable[[Statement, int], Iterable[Statement]]


def lower(program: Program) -> Program:
    """An equal program whose measurements are in the basis and whose matrices have no controls."""
    return with_ancillas(program, _lowered)


def diagonalise(program: Program) -> Program:
    """An equal program in which each "evolve" is phases between two fixed changes of basis."""
    return replace(program, body=rewrite(program.body, _diagonalised))


def nearest_unitary(matrix: np.ndarray) -> np.ndarray:
    """The matrix with orthonormal columns: `ApplyUnitary` refuses one that is off by 1e-9."""
    if np.allclose(matrix.conj().T @ matrix, np.eye(matrix.shape[1]), rtol=0, atol=1e-13):
        return matrix
    left, _, right = np.linalg.svd(matrix, full_matrices=False)
    return left @ right


def with_ancillas(program: Program, rule: Rule) -> Program:
    """Apply a rule that may borrow the qubits from a given index on, and leaves them at zero."""
    first = len(program.qubits)
    body = rewrite(program.body, lambda s: rule(s, first))
    used = [q for s in walk(body) if isinstance(s, Gate | Measure) for q in s.qubits]
    ancillas = ("ancilla",) * (max(used, default=-1) + 1 - first)
    return replace(program, qubits=program.qubits + ancillas, body=body)


def _lowered(statement: Statement, free: int) -> Iterable[Statement]:
    match statement:
        case Measure(operators=operators) if operators:
            return _dilated(statement, operators, free)
        case Gate(matrix=Matrix()):
            return _few_phases(statement) or _without_controls(statement, free)
    return (statement,)


def _dilated(measure: Measure, operators: Sequence[Matrix], free: int) -> Iterator[Statement]:
    """Map psi to the sum of |m> M_m psi, and measure m."""
    ancillas = tuple(range(free, free + (len(operators) - 1).bit_length()))
    yield from _marking(operators, measure.qubits, ancillas) or [
        _isometry(operators, ancillas + measure.qubits)
    ]
    if measure.var is not None:
        yield Measure(measure.var, ancillas)
    yield from map(Reset, ancillas)


def _isometry(operators: Sequence[Matrix], qubits: tuple[int, ...]) -> Gate:
    _check_size(len(qubits), f"A measurement or channel with {len(operators)} operators")
    stacked = nearest_unitary(np.vstack([m.array for m in operators]))
    isometry = np.pad(stacked, ((0, 2 ** len(qubits) - len(stacked)), (0, 0)))
    completion = np.linalg.qr(isometry, mode="complete").Q[:, isometry.shape[1] :]
    return Gate("unitary", qubits, matrix=Matrix(np.hstack([isometry, completion])))


def _marking(
    operators: Sequence[Matrix], qubits: Sequence[int], ancillas: Sequence[int]
) -> list[Gate]:
    """Flips that write the outcome, if the operators only ask for a few marked basis states."""
    diagonals = np.array([np.diagonal(m.array) for m in operators])
    if not all(map(is_diagonal, operators)) or not np.isin(diagonals, (0, 1)).all():
        return []
    outcomes = diagonals.real.argmax(axis=0)
    usual, marked = _exceptions(outcomes)
    if not _are_few(marked, outcomes):
        return []
    changes = [(usual, ()), *((outcomes[k] ^ usual, _basis_state(qubits, k)) for k in marked)]
    return [
        Gate("x", (ancilla,), controls=controls)
        for change, controls in changes
        for ancilla, bit in _basis_state(ancillas, change)
        if bit
    ]


def _few_phases(gate: Gate) -> list[Gate]:
    """Controlled phases for a diagonal matrix, if it only sets a few basis states apart."""
    if not is_diagonal(gate.operator):
        return []
    diagonal = np.diagonal(gate.operator.array)
    phases = np.angle(diagonal) if gate.angle is None else -diagonal.real
    usual, marked = _exceptions(phases)
    if not _are_few(marked, phases):
        return []
    changes = [(usual, ()), *((phases[k] - usual, _basis_state(gate.targets, k)) for k in marked)]
    return [
        Gate("gphase", (), (gate.angle or Const(1.0)) * change, gate.controls + controls)
        for change, controls in changes
        if change
    ]


def is_diagonal(matrix: Matrix) -> bool:
    """Whether all entries off the diagonal are exactly 0."""
    return np.count_nonzero(matrix.array) == np.count_nonzero(np.diagonal(matrix.array))


def _exceptions(entries: np.ndarray) -> tuple[Any, list[int]]:
    """The commonest entry, and where the others are."""
    distinct, counts = np.unique(entries, return_counts=True)
    usual = distinct[counts.argmax()]
    return usual.item(), np.flatnonzero(entries != usual).tolist()


def _are_few(marked: list[int], entries: np.ndarray) -> bool:
    """Whether a gate for each beats one matrix, whose cost grows with the square of its side."""
    return 16 * len(marked) <= len(entries) ** 2


def _without_controls(gate: Gate, free: int) -> Iterable[Gate]:
    """Make a control part of the matrix. Several are first joined in an ancilla."""
    if len(gate.controls) > 1:
        join = Gate("x", (free,), controls=gate.controls)
        return (join, *_without_controls(replace(gate, controls=((free, 1),)), free), join)
    _check_size(len(gate.qubits), f"The gate {gate.where}".strip())
    matrix = gate.operator.array
    if gate.angle is None:
        matrix = nearest_unitary(matrix)
    for _, bit in gate.controls:
        idle = np.eye(len(matrix)) * (gate.angle is None)
        matrix = np.kron(np.diag([1 - bit, bit]), matrix) + np.kron(np.diag([bit, 1 - bit]), idle)
    return (replace(gate, targets=gate.qubits, controls=(), matrix=Matrix(matrix)),)


def _check_size(qubits: int, culprit: str) -> None:
    if qubits > MAX_MATRIX_QUBITS:
        raise ValueError(
            f"{culprit} needs a matrix on {qubits} qubits, and in Q# the limit is "
            f"{MAX_MATRIX_QUBITS}. Split it into smaller operations, or use qwhile.qubit."
        )


def _diagonalised(statement: Statement) -> Iterable[Statement]:
    if not isinstance(statement, Gate) or statement.matrix is None or statement.angle is None:
        return (statement,)
    energies, vectors = statement.matrix.spectrum
    negligible = 1e-14 * np.abs(energies).max()
    controls, targets = statement.controls, statement.targets
    phases = [
        Gate("gphase", (), statement.angle * -energy, controls + _basis_state(targets, k))
        for k, energy in enumerate(energies)
        if abs(energy) > negligible
    ]
    if np.array_equal(vectors, np.eye(len(vectors))):
        return phases
    basis = Gate("unitary", statement.targets, matrix=Matrix(vectors), where=statement.where)
    return (basis.inverse(), *phases, basis)


def _basis_state(qubits: Sequence[int], index: int) -> tuple[tuple[int, int], ...]:
    """The controls that pick this basis state, the first qubit most significant."""
    return tuple((qubit, index >> (len(qubits) - 1 - k) & 1) for k, qubit in enumerate(qubits))
