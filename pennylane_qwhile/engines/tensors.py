"""Linear algebra on arrays of shape (..., 2**n, columns). Qubit 0 is the most significant."""

from collections.abc import Sequence

import numpy as np


def dagger(x: np.ndarray) -> np.ndarray:
    """The conjugate transpose of the last two axes."""
    return np.conjugate(x.swapaxes(-1, -2), order="C")


def apply(matrix: np.ndarray, qubits: Sequence[int], x: np.ndarray) -> np.ndarray:
    """Multiply from the left by a matrix on these qubits."""
    rows, columns = x.shape[-2:]
    first = qubits[0] if qubits else 0
    if list(qubits) == list(range(first, first + len(qubits))):
        inner = (rows >> first) // len(matrix) * columns
        return (matrix @ x.reshape(-1, len(matrix), inner)).reshape(x.shape)
    tensor = x.reshape(-1, *(2,) * (rows.bit_length() - 1), columns)
    order = [q + 1 for q in qubits]
    order += [axis for axis in range(tensor.ndim) if axis not in order]
    moved = tensor.transpose(order)
    product = (matrix @ moved.reshape(len(matrix), -1)).reshape(moved.shape)
    return product.transpose(sorted(range(len(order)), key=order.__getitem__)).reshape(x.shape)


def sandwich(matrix: np.ndarray, qubits: Sequence[int], rho: np.ndarray) -> np.ndarray:
    """M rho M† for a Hermitian rho."""
    return apply(matrix, qubits, dagger(apply(matrix, qubits, rho)))


def reduced(rho: np.ndarray, qubits: Sequence[int]) -> np.ndarray:
    """The partial trace that leaves these qubits, in this order."""
    n = len(rho).bit_length() - 1
    columns = [q + n if q in qubits else q for q in range(n)]
    kept = [*qubits, *(q + n for q in qubits)]
    result = np.einsum(rho.reshape((2,) * 2 * n), [*range(n), *columns], kept)
    return result.reshape(2 ** len(qubits), -1)


def leading(vector: np.ndarray, qubits: Sequence[int]) -> np.ndarray:
    """A state vector as a matrix whose row index is these qubits."""
    tensor = vector.reshape((2,) * (vector.size.bit_length() - 1))
    return np.moveaxis(tensor, qubits, range(len(qubits))).reshape(2 ** len(qubits), -1)


def packed(rho: np.ndarray) -> np.ndarray:
    """A Hermitian matrix as a real one of the same norm, which halves the unknowns."""
    return rho.real + rho.imag


def unpacked(x: np.ndarray) -> np.ndarray:
    """The inverse of `packed`."""
    return (0.5 + 0.5j) * x + (0.5 - 0.5j) * x.swapaxes(-1, -2)
