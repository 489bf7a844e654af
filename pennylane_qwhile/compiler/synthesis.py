"""Gates as the simulators' own: rotations, fixed gates on one qubit, and controlled Pauli gates.

Q#'s library can do the same, but at every call, with more gates, and not for matrices. Each
result here is equal to its gate up to a global phase.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..language import Const, Expr, Gate, Statement
from .dilation import is_diagonal

_NEGLIGIBLE = 1e-14
_ONE = Const(1.0)
_AXES = {"h": "rx", "sxdg": "ry"}  # what these changes of basis make of rz

Qubits = Sequence[int]


def for_sparse(statement: Statement, free: int) -> Iterable[Statement]:
    """The interpreter has matrices, Toffoli gates and cheap ancillas, here from `free` on."""
    if not isinstance(statement, Gate) or statement.matrix is not None:
        return (statement,)
    flips = [Gate("x", (qubit,)) for qubit, bit in statement.controls if not bit]
    controls = [(qubit, 1) for qubit, _ in statement.controls]
    joins: list[Gate] = []
    while len(controls) > (2 if statement.name in ("x", "gphase") else 1):
        joins.append(Gate("x", (free + len(joins),), controls=tuple(controls[:2])))
        controls[:2] = [(joins[-1].targets[0], 1)]
    gate = replace(statement, controls=tuple(controls))
    core = [gate] if gate.name == "x" else _native(gate)
    return (*flips, *joins, *core, *reversed(joins), *flips)


def for_dense(statement: Statement) -> Iterable[Statement]:
    """The compiled simulator has neither, and each further qubit doubles the cost of every gate."""
    return _native(statement) if isinstance(statement, Gate) else (statement,)


def _native(gate: Gate) -> Iterable[Gate]:
    match gate.name, gate.controls:
        case "gphase", ():
            return ()
        case "p", ():
            return (replace(gate, name="rz"),)
        case "unitary", ():
            return _unitary(gate.operator.array, gate.targets)
        case name, () if name != "evolve":
            return (gate,)
        case "x" | "y" | "z", ((qubit, bit),):
            flips = [] if bit else [Gate("x", (qubit,))]
            return (*flips, replace(gate, controls=((qubit, 1),)), *flips)
        case "rx" | "ry" | "rz", _:
            return _multiplexed(gate.name, gate.angle or _ONE, _selector(gate), gate.qubits)
        case "swap", _:
            a, b = gate.targets
            middle = Gate("x", (b,), controls=(*gate.controls, (a, 1)))
            return (_cnot(b, a), *_native(middle), _cnot(b, a))
    basis, energies = _eigensystem(gate)
    # The last qubit controls nothing, so it can turn about another axis instead of changing basis.
    last, axis = [g for g in basis if gate.qubits[-1] in g.qubits], "rz"
    if len(last) == 1 and last[0].name in _AXES:
        basis, axis = [g for g in basis if g is not last[0]], _AXES[last[0].name]
    phases = _diagonal(gate.angle or _ONE, np.kron(_selector(gate), energies), gate.qubits, axis)
    return (*(g.inverse() for g in reversed(basis)), *phases, *basis)


def _selector(gate: Gate) -> np.ndarray:
    """For each basis state of the controls, whether the gate acts."""
    selector = np.zeros([2] * len(gate.controls))
    selector[tuple(bit for _, bit in gate.controls)] = 1
    return selector.ravel()


def _eigensystem(gate: Gate) -> tuple[list[Gate], np.ndarray]:
    """Gates that take basis states to eigenvectors, and the generator's eigenvalues for them."""
    matrix, targets = gate.operator.array, gate.targets
    if is_diagonal(gate.operator):
        diagonal = np.diagonal(matrix)
        return [], -np.angle(diagonal) if gate.angle is None else diagonal.real
    for basis in _cheap_bases(matrix, targets):
        vectors = _matrix_of(basis, targets)
        rotated = vectors.conj().T @ matrix @ vectors
        eigenvalues = np.diagonal(rotated)
        if _negligible(rotated - np.diag(eigenvalues), matrix):
            break
    else:
        eigenvalues, vectors = _schur(matrix) if gate.angle is None else gate.operator.spectrum
        basis = list(_unitary(vectors, targets))
    return basis, -np.angle(eigenvalues) if gate.angle is None else eigenvalues.real


def _cheap_bases(matrix: np.ndarray, targets: Qubits) -> Iterator[list[Gate]]:
    """Guesses at a matrix's eigenvectors that take few gates."""
    local = []  # where the matrix acts on each qubit along one axis
    for qubit in targets:
        for axis, turn in (("z", None), ("x", "h"), ("y", "sxdg")):
            pauli = _matrix_of([Gate(axis, (qubit,))], targets)
            if _negligible(pauli @ matrix - matrix @ pauli, matrix):
                local += [Gate(turn, (qubit,))] if turn else []
                break
    yield local
    # Bell pairs diagonalise the commutator rule's exchange of two registers, and all Ising gates.
    half = len(targets) // 2
    pairs = zip(targets[:half], targets[len(targets) - half :], strict=True)
    yield [g for a, b in pairs for g in (Gate("h", (a,)), _cnot(a, b))]


def _negligible(difference: np.ndarray, matrix: np.ndarray) -> bool:
    return bool(abs(difference).max() <= _NEGLIGIBLE * abs(matrix).max())


def _matrix_of(gates: Iterable[Gate], qubits: Qubits) -> np.ndarray:
    size = 2 ** len(qubits)
    columns = np.eye(size, dtype=complex).reshape([2] * len(qubits) + [size])
    for gate in gates:
        axes = [qubits.index(q) for q in gate.qubits]
        part = np.moveaxis(columns, axes, range(len(axes)))[(1,) * len(gate.controls)]
        part[...] = np.tensordot(gate.operator.array, part, 1)
    return columns.reshape(size, size)


def _schur(unitary: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors. Unlike `eig`'s, these stay orthogonal where values repeat."""
    from scipy.linalg import schur  # slow to import, and most programs do without

    triangle, vectors = schur(unitary, output="complex")
    return np.diagonal(triangle), vectors


def _cnot(control: int, target: int) -> Gate:
    return Gate("x", (target,), controls=((control, 1),))


def _multiplexed(name: str, angle: Expr, factors: np.ndarray, qubits: Qubits) -> Iterator[Gate]:
    """Rotate the last qubit by `angle * factors[k]` where the others are in the basis state k.

    A controlled flip reverses the rotations that follow it, so each Walsh component of the
    factors is one rotation. In Gray's order one flip leads to the next.
    """
    *controls, target = qubits
    components = factors.reshape([2] * len(controls))
    for _ in controls:
        components = np.tensordot(components, [[0.5, 0.5], [0.5, -0.5]], (0, 0))

    def flips(mask: int) -> Iterator[Gate]:
        flip = "z" if name == "rx" else "x"
        chosen = (q for k, q in enumerate(reversed(controls)) if mask >> k & 1)
        return (Gate(flip, (target,), controls=((q, 1),)) for q in chosen)

    flipped, negligible = 0, _NEGLIGIBLE * abs(factors).max()
    for mask in (k ^ k >> 1 for k in range(len(factors))):
        if abs(component := float(components.flat[mask])) > negligible:
            yield from flips(flipped ^ mask)
            yield Gate(name, (target,), angle * component)
            flipped = mask
    yield from flips(flipped)


def _diagonal(angle: Expr, energies: np.ndarray, qubits: Qubits, axis: str) -> Iterator[Gate]:
    """exp(-i angle diag(energies)), with the last qubit in the basis of the rotation `axis`."""
    for size in range(len(qubits), 0, -1):
        at_zero, at_one = energies[0::2], energies[1::2]
        yield from _multiplexed(axis, angle, at_zero - at_one, qubits[:size])
        energies, axis = (at_zero + at_one) / 2, "rz"


def _unitary(matrix: np.ndarray, qubits: Qubits) -> Iterator[Gate]:
    """The quantum Shannon decomposition, down to Euler's angles."""
    if len(qubits) > 1:
        from scipy.linalg import cossin

        half = len(matrix) // 2
        after, angles, before = cossin(matrix, p=half, q=half, separate=True)
        yield from _either(before, qubits)
        yield from _multiplexed("ry", _ONE, 2 * angles, (*qubits[1:], qubits[0]))
        yield from _either(after, qubits)
    elif qubits:
        (a, _), (b, _) = matrix / np.sqrt(complex(np.linalg.det(matrix)))
        alpha, beta = np.angle(a), np.angle(b)
        euler = -alpha - beta, 2 * np.arctan2(abs(b), abs(a)), beta - alpha
        for name, angle in zip(("rz", "ry", "rz"), euler, strict=True):
            if abs(angle) > _NEGLIGIBLE:
                yield Gate(name, (qubits[0],), Const(float(angle)))


def _either(unitaries: Sequence[np.ndarray], qubits: Qubits) -> Iterator[Gate]:
    """One of two unitaries as the first qubit decides: V D W or V D* W, with D diagonal."""
    at_zero, at_one = unitaries
    squares, v = _schur(at_zero @ at_one.conj().T)
    phases = np.angle(squares)
    yield from _unitary(np.exp(0.5j * phases)[:, None] * (v.conj().T @ at_one), qubits[1:])
    yield from _multiplexed("rz", _ONE, -phases, (*qubits[1:], qubits[0]))
    yield from _unitary(v, qubits[1:])
