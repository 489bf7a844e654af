"""Between a dense vector's memory and NumPy's complex arrays."""

import numpy as np

from .layout import LANES


def to_complex(memory: np.ndarray, known: int, bits: int) -> np.ndarray:
    """The amplitudes that these bytes hold, with zeros where they disagree with a known qubit."""
    parts = memory.view(float).reshape(-1, 2, LANES)
    amplitudes = parts.swapaxes(1, 2).copy().view(complex).ravel()
    while qubit := known & -known:
        amplitudes.reshape(-1, 2, qubit)[:, 0 if bits & qubit else 1] = 0
        known -= qubit
    return amplitudes


def from_complex(amplitudes: np.ndarray, memory: np.ndarray) -> None:
    """Write all the amplitudes into these bytes."""
    parts, rows = memory.view(float).reshape(-1, 2, LANES), amplitudes.reshape(-1, LANES)
    parts[:, 0], parts[:, 1] = rows.real, rows.imag
