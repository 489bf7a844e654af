"""Observables as constant matrices, and as sums of products that single shots can measure."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.exceptions import DeviceError
from pennylane.ops import Prod, SProd, Sum

from ..frontend import arrays
from ..frontend.evolutions import MAX_DENSE_WIRES
from ..frontend.lowering import Lowered
from ..language import Matrix


class Basis(NamedTuple):
    """A Pauli operator's eigenbasis on one qubit, or the columns of a unitary on several."""

    qubits: tuple[int, ...]
    vectors: str | Matrix


class Factor(NamedTuple):
    """An operator with these eigenvalues, once its qubits are measured in these bases."""

    qubits: tuple[int, ...]
    bases: tuple[Basis, ...]
    eigenvalues: np.ndarray


class Term(NamedTuple):
    """A multiple of a product of factors on different qubits."""

    coefficient: complex
    factors: tuple[Factor, ...]

    @property
    def bases(self) -> tuple[Basis, ...]:
        return tuple(basis for factor in self.factors for basis in factor.bases)


def computational(qubits: Iterable[int]) -> tuple[Basis, ...]:
    """The computational basis of these qubits."""
    return tuple(Basis((q,), "Z") for q in qubits)


def matrix_of(observable: Any) -> np.ndarray:
    """The observable's Hermitian matrix on its own wires."""
    what, wires = f"The observable `{observable.name}`", observable.wires
    if len(wires) > MAX_DENSE_WIRES:
        raise DeviceError(
            f"{what} must be diagonalised as a whole here, which is limited to {MAX_DENSE_WIRES} "
            "wires. Take qml.expval of it as a sum of Pauli words."
        )
    if not wires:
        return arrays.hermitian([[sum(observable.pauli_rep.values())]], 0, what)
    if observable.pauli_rep is not None and len(observable.pauli_rep):
        matrix = observable.pauli_rep.to_mat(wire_order=wires)
    elif isinstance(observable, qml.SparseHamiltonian):
        matrix = observable.sparse_matrix().toarray()
    else:
        matrix = qml.matrix(observable, wire_order=wires)
    return arrays.hermitian(qml.math.unwrap([matrix])[0], len(wires), what)


def eigenvectors_of(observable: Any) -> np.ndarray:
    """The basis in which `qml.probs` lists an observable's outcomes, as columns."""
    gates = qml.tape.QuantumScript(observable.diagonalizing_gates())
    if not gates.operations:
        return np.eye(2 ** len(observable.wires), dtype=complex)
    return np.asarray(qml.matrix(gates, wire_order=observable.wires)).conj().T


def basis_of(observable: Any, lowered: Lowered) -> tuple[Basis, ...]:
    """That basis, qubit by qubit where the observable is a Pauli word."""
    if qml.pauli.is_pauli_word(observable) and len(words := observable.pauli_rep or {}) == 1:
        [word], qubits = words, lowered.qubits(observable.wires)
        letters = (word.get(wire, "Z") for wire in observable.wires)
        return tuple(Basis((q,), letter) for q, letter in zip(qubits, letters, strict=True))
    return _bases(lowered.qubits(observable.wires), eigenvectors_of(observable))


def _bases(qubits: tuple[int, ...], vectors: np.ndarray) -> tuple[Basis, ...]:
    if np.array_equal(vectors, np.eye(len(vectors))):
        return computational(qubits)
    return (Basis(qubits, Matrix(vectors)),)


def whole(observable: Any, lowered: Lowered) -> Term:
    """The observable as one factor."""
    qubits, (values, vectors) = (
        lowered.qubits(observable.wires),
        Matrix(matrix_of(observable)).spectrum,
    )
    return Term(1, (Factor(qubits, _bases(qubits, vectors), values),))


def terms(observable: Any, lowered: Lowered) -> list[Term]:
    """The observable as a sum."""
    found = _terms(observable, lowered)
    if not all(np.isfinite(term.coefficient) for term in found):
        raise ValueError(f"The observable `{observable.name}` holds NaN or infinity.")
    if any(abs(term.coefficient.imag) > arrays.TOLERANCE for term in found):
        raise ValueError(f"The observable `{observable.name}` must be Hermitian.")
    return found


def _terms(observable: Any, lowered: Lowered) -> list[Term]:
    def single(wire: Any, pauli: str, eigenvalues: Any) -> Factor:
        qubit = lowered.qubits([wire])
        return Factor(qubit, (Basis(qubit, pauli),), np.array(eigenvalues, float))

    if observable.pauli_rep is not None:
        return [
            Term(complex(c), tuple(single(wire, p, [1, -1]) for wire, p in word.items()))
            for word, c in observable.pauli_rep.items()
        ]
    if isinstance(observable, Sum):
        return [term for x in observable.operands for term in _terms(x, lowered)]
    if isinstance(observable, SProd):
        scalar = complex(observable.scalar)
        return [Term(scalar * c, factors) for c, factors in _terms(observable.base, lowered)]
    if isinstance(observable, Prod) and not observable.has_overlapping_wires:
        return [
            Term(prod(t.coefficient for t in parts), tuple(f for t in parts for f in t.factors))
            for parts in product(*(_terms(x, lowered) for x in observable.operands))
        ]
    if isinstance(observable, qml.Projector) and len(bits := observable.data[0]) == len(
        observable.wires
    ):
        pairs = zip(observable.wires, map(int, bits), strict=True)
        return [Term(1, tuple(single(wire, "Z", [1 - bit, bit]) for wire, bit in pairs))]
    return [whole(observable, lowered)]
