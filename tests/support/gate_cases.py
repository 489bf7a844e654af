"""Every kind of gate, with PennyLane's matrix for it."""

from __future__ import annotations

import numpy as np
import pennylane as qml
from scipy.linalg import expm
from scipy.stats import unitary_group

from pennylane_qwhile import language as L

ANGLE = 0.83


def hermitian(qubits: int) -> np.ndarray:
    square = unitary_group.rvs(2**qubits, random_state=qubits)
    return square + square.conj().T


MATRICES = {
    "unitary-1": ("unitary", unitary_group.rvs(2, random_state=1)),
    "unitary-2": ("unitary", unitary_group.rvs(4, random_state=2)),
    "unitary-diagonal": ("unitary", np.diag(np.exp([0.3j, 1j, -2j, 2.5j]))),
    "unitary-marking": ("unitary", np.diag([1j, -1j, 1j, 1j])),
    "evolve-1": ("evolve", hermitian(1)),
    "evolve-2": ("evolve", hermitian(2)),
    "evolve-swap": ("evolve", np.eye(4)[[0, 2, 1, 3]]),
    "evolve-marking": ("evolve", np.diag([1, 1, 3, 1])),
}
KINDS = [*L.GATES, *MATRICES]
CONTROL_BITS = [(), (1,), (0,), (1, 0), (0, 1, 1)]


def gate_and_matrix(kind: str, bits: tuple[int, ...]) -> tuple[L.Gate, np.ndarray]:
    """The gate with its targets reversed and its controls last, and PennyLane's matrix for it."""
    name, matrix = MATRICES.get(kind, (kind, None))
    width = L.GATES[name].qubits if matrix is None else len(matrix).bit_length() - 1
    targets = tuple(reversed(range(width)))
    controls = tuple((width + k, bit) for k, bit in enumerate(bits))
    if matrix is not None:
        rotates = name == "evolve"
        operator = qml.QubitUnitary(expm(-1j * ANGLE * matrix) if rotates else matrix, targets)
    elif name == "gphase":
        rotates, operator = True, qml.GlobalPhase(-ANGLE)
    elif (row := L.GATES[name]).pennylane is None:
        rotates = False
        operator = qml.adjoint(getattr(qml, L.GATES[row.inverse].pennylane)(targets))
    else:
        rotates = row.rotation
        operator = getattr(qml, row.pennylane)(*[ANGLE] * rotates, wires=targets)
    if controls:
        operator = qml.ctrl(operator, [q for q, _ in controls], control_values=bits)
    angle, given = L.Param(0) if rotates else None, None if matrix is None else L.Matrix(matrix)
    expected = qml.matrix(operator, wire_order=range(max(1, width + len(bits))))
    return L.Gate(name, targets, angle, controls, given), expected


def matrix_of(gates, qubits: int) -> np.ndarray:
    columns = np.eye(2**qubits, dtype=complex).reshape([2] * qubits + [-1])
    for gate in gates:
        view = np.moveaxis(columns, gate.qubits, range(len(gate.qubits)))
        view = view[(*(bit for _, bit in gate.controls), ...)]
        unitary = gate.unitary((ANGLE,))
        view[...] = (unitary @ view.reshape(len(unitary), -1)).reshape(view.shape)
    return columns.reshape(2**qubits, -1)


def assert_equal_up_to_phase(actual, expected, atol=1e-12):
    overlap = np.vdot(expected, actual)
    np.testing.assert_allclose(actual, expected * overlap / abs(overlap), rtol=0, atol=atol)
