"""Users' arrays, from any framework, as checked NumPy constants."""

import numpy as np
import pennylane as qml
from pennylane.typing import TensorLike
from scipy.sparse import issparse

from ..errors import UnsupportedValueError

TOLERANCE = 1e-6  # lets single-precision input through


def constant(tensor: TensorLike, what: str) -> np.ndarray:
    """The value of a tensor that no gradient may pass through."""
    if issparse(tensor):
        return tensor.toarray()
    if is_traced(tensor):
        raise UnsupportedValueError(
            f"{what} must be a constant, but it is being trained or traced. Matrices and "
            "states can't be trained: build it from rotations, or pass it as a plain NumPy array."
        )
    return np.asarray(qml.math.unwrap([tensor])[0])


def untraced(tensor: TensorLike) -> TensorLike:
    """A plain number or array, unless a framework is tracing this one."""
    if is_traced(tensor):
        return tensor
    array = np.asarray(qml.math.unwrap([tensor])[0], float)
    return array if array.shape else float(array)


def is_traced(tensor: TensorLike) -> bool:
    """Whether a framework is differentiating by it, or compiling with it."""
    if isinstance(tensor, list | tuple):
        return any(map(is_traced, tensor))
    if isinstance(tensor, int | float | complex | str | np.ndarray | np.generic):
        return False  # PennyLane's tensors too: autograd boxes those that it differentiates
    interface = qml.math.get_interface(tensor)
    return interface in ("autograd", "jax", "torch") and qml.math.requires_grad(tensor)


def square(tensor: TensorLike, qubits: int, what: str) -> np.ndarray:
    """A finite matrix of the right size for this many qubits."""
    matrix, size = constant(tensor, what).astype(complex), 2**qubits
    if matrix.shape != (size, size):
        raise ValueError(
            f"{what} must be a {size} x {size} matrix for {qubits} wire(s), not of shape "
            f"{matrix.shape}."
        )
    if not np.isfinite(matrix).all():
        raise ValueError(f"{what} holds NaN or infinity.")
    return matrix


def hermitian(tensor: TensorLike, qubits: int, what: str) -> np.ndarray:
    """A Hermitian matrix, freed of rounding errors."""
    matrix = square(tensor, qubits, what)
    if np.abs(matrix - matrix.conj().T).max() > TOLERANCE * np.abs(matrix).max():
        raise ValueError(f"{what} must be Hermitian.")
    return (matrix + matrix.conj().T) / 2


def density_matrix(tensor: TensorLike, qubits: int, what: str) -> np.ndarray:
    """A Hermitian matrix of trace 1 with no negative eigenvalue."""
    what = f"{what}, a density matrix,"
    matrix = hermitian(tensor, qubits, what)
    trace, lowest = np.trace(matrix).real, np.linalg.eigvalsh(matrix)[0]
    if abs(trace - 1) > TOLERANCE or lowest < -TOLERANCE:
        raise ValueError(
            f"{what} must have trace 1 and no negative eigenvalue; its trace is {trace:.6g} and "
            f"its lowest eigenvalue {lowest:.6g}."
        )
    return matrix


def complete(operators: list[np.ndarray], message: str) -> list[np.ndarray]:
    """Operators with sum M†M = 1 to the last digits, so that no loop leaks a rounding error."""
    total = sum(m.conj().T @ m for m in operators)
    excess = total - np.eye(len(operators[0]))
    error = np.abs(excess).max()
    if not error <= TOLERANCE:
        raise ValueError(f"{message} (off by {error:.3g}).")
    if error < 1e-15:
        return operators
    inverse_root = np.eye(len(excess)) - excess / 2 + 3 * excess @ excess / 8
    return [m @ inverse_root for m in operators]
