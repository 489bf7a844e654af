"""Arrays that compiled code reaches by their addresses."""

import numpy as np
from numpy.typing import DTypeLike

_LINE = 128  # bytes: a cache line, or the pair of them that some processors fetch together


def integer_fields(*names: str) -> list[tuple[str, type]]:
    """Fields of a record that hold a 64-bit integer or an address."""
    return [(name, np.int64) for name in names]


def address(array: np.ndarray) -> int:
    """Where the array's data begin."""
    return array.ctypes.data


def allocate(count: int, dtype: DTypeLike = np.uint8) -> np.ndarray:
    """An uninitialised array on cache lines of its own.

    No vector then straddles two lines, and writing to it never slows another thread's reading.
    """
    size = count * np.dtype(dtype).itemsize
    memory = np.empty(size + 2 * _LINE, np.uint8)
    start = -address(memory) % _LINE
    return memory[start : start + size].view(dtype)


def zeroed(count: int, dtype: DTypeLike) -> np.ndarray:
    """An array of zeros on cache lines of its own."""
    memory = allocate(count * np.dtype(dtype).itemsize)
    memory.fill(0)
    return memory.view(dtype)


def fill_in(record: np.void, **contents: float | np.ndarray) -> None:
    """Set a record's fields. An array stands for its address, and the caller keeps it alive."""
    for name, value in contents.items():
        record[name] = address(value) if isinstance(value, np.ndarray) else value
