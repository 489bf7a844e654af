"""Linear algebra on arrays of shape (..., 2**n, columns). Qubit 0 is the most significant.

The leading axes hold stacks of matrices. Where a batch of inputs is solved together, its axis is
the last of those.
"""

from collections.abc import Sequence

import numpy as np


def dagger(x: np.ndarray) -> np.ndarray:
    """The conjugate transpose of the last two axes."""
    return np.conjugate(x.swapaxes(-1, -2), order="C")


def apply(matrix: np.ndarray, qubits: Sequence[int], x: np.ndarray) -> np.ndarray:
    """Multiply from the left by a matrix on these qubits, or by one for each entry of a batch."""
    size, (rows, columns) = matrix.shape[-1], x.shape[-2:]
    stack = (
        x.shape[:-2] if matrix.ndim == 2 else np.broadcast_shapes(matrix.shape[:1], x.shape[:-2])
    )
    first = qubits[0] if qubits else 0
    if list(qubits) == list(range(first, first + len(qubits))):
        blocks = x.reshape(*x.shape[:-2], 1 << first, size, -1)
        return (matrix[..., None, :, :] @ blocks).reshape(*stack, rows, columns)
    # Bring the qubits to the front, behind the axis of a batch if the matrix has one.
    tensor = x.reshape(*x.shape[:-2], *(2,) * (rows.bit_length() - 1), columns)
    if matrix.ndim > 2:
        tensor = np.broadcast_to(tensor, stack + tensor.shape[x.ndim - 2 :])
    kept = list(range(len(stack))) if matrix.ndim > 2 else []
    order = kept + [q + len(stack) for q in qubits]
    order += [axis for axis in range(tensor.ndim) if axis not in order]
    moved = tensor.transpose(order)
    product = (matrix @ moved.reshape(*moved.shape[: len(kept)], size, -1)).reshape(moved.shape)
    back = sorted(range(len(order)), key=order.__getitem__)
    return product.transpose(back).reshape(*stack, rows, columns)


def sandwich(matrix: np.ndarray, qubits: Sequence[int], rho: np.ndarray) -> np.ndarray:
    """M rho M† for a Hermitian rho."""
    return apply(matrix, qubits, dagger(apply(matrix, qubits, rho)))


def overlap(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """tr(a† b), for each pair of matrices in the stacks."""
    return np.vecdot(a.reshape(*a.shape[:-2], -1), b.reshape(*b.shape[:-2], -1))


def traces(x: np.ndarray) -> np.ndarray:
    """The trace of each matrix in the stack, as a complex double."""
    return np.asarray(x.trace(axis1=-2, axis2=-1), complex)


def reduced(rho: np.ndarray, qubits: Sequence[int]) -> np.ndarray:
    """The partial trace that leaves these qubits, in this order."""
    stack, n = rho.shape[:-2], rho.shape[-1].bit_length() - 1
    if list(qubits) == list(range(n)):
        return rho
    columns = [q + n if q in qubits else q for q in range(n)]
    kept = [*qubits, *(q + n for q in qubits)]
    result = np.einsum(rho.reshape(stack + (2,) * 2 * n), [..., *range(n), *columns], [..., *kept])
    return result.reshape(*stack, 2 ** len(qubits), -1)


def leading(vector: np.ndarray, qubits: Sequence[int]) -> np.ndarray:
    """A state vector, the last axis, as a matrix whose row index is these qubits."""
    stack, n = vector.shape[:-1], vector.shape[-1].bit_length() - 1
    axes = [q - n for q in qubits]
    tensor = np.moveaxis(vector.reshape(stack + (2,) * n), axes, range(-n, len(qubits) - n))
    return tensor.reshape(*stack, 2 ** len(qubits), -1)


def packed(rho: np.ndarray) -> np.ndarray:
    """A Hermitian matrix as a real one of the same norm, which halves the unknowns."""
    return rho.real + rho.imag


def unpacked(x: np.ndarray) -> np.ndarray:
    """The Hermitian matrix that was `packed` into x."""
    return (0.5 + 0.5j) * x + (0.5 - 0.5j) * x.swapaxes(-1, -2)
