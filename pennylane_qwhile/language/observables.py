"""Observables as sums of tensor products, and the bases in which they are measured."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .gates import PAULIS, Matrix


class Basis(NamedTuple):
    """A Pauli operator's eigenbasis on one qubit, or the columns of a unitary on several."""

    qubits: tuple[int, ...]
    vectors: str | Matrix

    @property
    def columns(self) -> np.ndarray:
        """The basis vectors. A Pauli operator's eigenvalue +1 comes first."""
        if isinstance(self.vectors, Matrix):
            return self.vectors.array
        return np.linalg.eigh(-PAULIS[self.vectors])[1]


def bases_of(qubits: Sequence[int], columns: np.ndarray | None = None) -> tuple[Basis, ...]:
    """The basis with these columns. The computational one, the default, goes qubit by qubit."""
    if columns is None or np.array_equal(columns, np.eye(len(columns))):
        return tuple(Basis((q,), "Z") for q in qubits)
    return (Basis(tuple(qubits), Matrix(columns)),)


class Factor(NamedTuple):
    """A Pauli letter, a Hermitian matrix, or a real diagonal; the first qubit most significant."""

    qubits: tuple[int, ...]
    operator: str | Matrix | tuple[float, ...]

    @property
    def eigenvalues(self) -> np.ndarray:
        """The factor's value for each outcome of a measurement in its `bases`."""
        if isinstance(self.operator, Matrix):
            return self.operator.spectrum[0]
        return np.array((1.0, -1.0) if isinstance(self.operator, str) else self.operator)

    @property
    def bases(self) -> tuple[Basis, ...]:
        """The factor's eigenbasis."""
        if isinstance(self.operator, str):
            return (Basis(self.qubits, self.operator),)
        dense = isinstance(self.operator, Matrix)
        return bases_of(self.qubits, self.operator.spectrum[1] if dense else None)  # type: ignore[union-attr]

    @property
    def matrix(self) -> np.ndarray:
        """The factor as a dense matrix on its own qubits."""
        if isinstance(self.operator, Matrix):
            return self.operator.array
        return PAULIS[self.operator] if isinstance(self.operator, str) else np.diag(self.operator)


class Term(NamedTuple):
    """A real multiple of a product of factors on different qubits."""

    coefficient: float
    factors: tuple[Factor, ...]

    @property
    def bases(self) -> tuple[Basis, ...]:
        """The factors' eigenbases."""
        return tuple(basis for factor in self.factors for basis in factor.bases)


def matrix_of(terms: Iterable[Term], qubits: Sequence[int]) -> np.ndarray:
    """The sum as a dense matrix on these qubits. Only each term's nonzero entries are visited."""
    result = np.zeros((2 ** len(qubits),) * 2, complex)
    for coefficient, factors in terms:
        used = {q for factor in factors for q in factor.qubits}
        rows, columns, entries = np.zeros(1, int), np.zeros(1, int), np.full(1, coefficient + 0j)
        for factor in (*factors, *(Factor((q,), "I") for q in qubits if q not in used)):
            matrix, offsets = factor.matrix, np.zeros(1, int)
            for q in factor.qubits:
                offsets = np.add.outer(offsets, [0, len(result) >> qubits.index(q) + 1]).ravel()
            i, j = np.nonzero(matrix)
            rows, columns = np.add.outer(rows, offsets[i]), np.add.outer(columns, offsets[j])
            entries = np.multiply.outer(entries, matrix[i, j])
        result[rows, columns] += entries
    return result
