"""What is asked of an engine that sees states, and not only outcomes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol

import numpy as np

from ..language import Const, Expr
from ..language.observables import Basis, Term, matrix_of
from .tensors import apply, dagger, leading, reduced


@dataclass(frozen=True)
class Mean:
    """The mean of a sum of terms, or of its square. By default, the trace."""

    terms: tuple[Term, ...] = (Term(1.0, ()),)
    squared: bool = False

    @property
    def qubits(self) -> tuple[int, ...]:
        """Those that it acts on."""
        return tuple(sorted({q for term in self.terms for x in term.factors for q in x.qubits}))

    def observable(self, dy: Any) -> np.ndarray:
        """The matrix on `qubits` whose mean is `dy` times the result."""
        matrix = matrix_of(self.terms, self.qubits)
        return dy * (matrix @ matrix if self.squared else matrix)

    def of_matrix(self, rho: np.ndarray) -> Any:
        """The result for a density matrix."""
        return np.vdot(self.observable(1), reduced(rho, self.qubits)).real


@dataclass(frozen=True)
class Distribution:
    """The probabilities of the outcomes in these bases."""

    bases: tuple[Basis, ...]

    @property
    def qubits(self) -> tuple[int, ...]:
        return tuple(q for basis in self.bases for q in basis.qubits)

    def _columns(self) -> np.ndarray | None:
        if all(x.vectors == "Z" for x in self.bases):
            return None
        return reduce(np.kron, (x.columns for x in self.bases))

    def observable(self, dy: np.ndarray) -> np.ndarray:
        basis = self._columns()
        return np.diag(dy) if basis is None else (basis * dy) @ dagger(basis)

    def of_matrix(self, rho: np.ndarray) -> np.ndarray:
        rho, basis = reduced(rho, self.qubits), self._columns()
        return (np.diagonal(rho) if basis is None else (basis.conj() * (rho @ basis)).sum(0)).real

    def _rotated(self, vector: np.ndarray, back: bool = False) -> np.ndarray:
        for basis in (x for x in self.bases if x.vectors != "Z"):
            matrix = basis.columns if back else dagger(basis.columns)
            vector = apply(matrix, basis.qubits, vector.reshape(-1, 1))
        return vector.ravel()

    def of_vector(self, vector: np.ndarray) -> np.ndarray:
        """The result for a state vector."""
        vector = self._rotated(vector)
        return leading(vector.real**2 + vector.imag**2, self.qubits).sum(axis=1)

    def applied(self, dy: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """`observable(dy)` times the vector."""
        tensor = self._rotated(vector).reshape((2,) * (vector.size.bit_length() - 1))
        factors = dy.reshape((2,) * len(self.qubits) + (1,) * (tensor.ndim - len(self.qubits)))
        return self._rotated(
            tensor * np.moveaxis(factors, range(len(self.qubits)), self.qubits), True
        )


@dataclass(frozen=True)
class Reduced:
    """The density matrix of these qubits."""

    qubits: tuple[int, ...]

    def observable(self, dy: np.ndarray) -> np.ndarray:
        return dy

    def of_matrix(self, rho: np.ndarray) -> np.ndarray:
        return reduced(rho, self.qubits)

    def of_vector(self, vector: np.ndarray) -> np.ndarray:
        rows = leading(vector, self.qubits)
        return rows @ dagger(rows)

    def applied(self, dy: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return apply(dy, self.qubits, vector.reshape(-1, 1)).ravel()


@dataclass(frozen=True)
class MeasurementRequest:
    """Asks, for each value of `level`, for the mean of `weight` times a function of the state."""

    weight: Expr = Const(1)
    level: Expr = Const(0)
    of: Mean | Distribution | Reduced = Mean()


# The derivative of some number by the value of a request at a level.
Cotangents = Iterable[tuple[MeasurementRequest, float, Any]]


class Solved(Protocol):
    """A program at given values. Results are divided by the probability of all postselections."""

    @property
    def vector(self) -> np.ndarray | None:
        """The final state vector, global phase included, of a program that has only gates."""

    @property
    def nbytes(self) -> int:
        """About how much memory this holds."""

    def value(self, request: MeasurementRequest) -> dict[float, Any]:
        """The result for each level that can occur."""

    def gradient(self, cotangents: Cotangents) -> np.ndarray:
        """The derivatives of that number by all parameters, through gates and channels."""


def weighted_sum(cotangents: Cotangents, solved: Solved) -> float:
    """The number whose derivatives the cotangents ask for, if it is linear in the values."""
    parts = ((dy, solved.value(request).get(level)) for request, level, dy in cotangents)
    return float(sum(np.vdot(dy, value).real for dy, value in parts if value is not None))


def undefined() -> ValueError:
    """The error for a weight that is not finite in runs that do occur."""
    return ValueError("A result is infinite or NaN in some runs: it divides by zero, or overflows.")


def final_expressions(requests: Sequence[MeasurementRequest]) -> list[Expr]:
    """All that the requests compute from the variables."""
    return [x for request in requests for x in (request.weight, request.level)]
