"""Arithmetic with 60 digits, for loops that are left very rarely.

A loop's equation x = b + T(x) holds its probability of leaving only as 1 - T, and a double has no
digit left of 1e-16 there. Writing the probability in by hand would mend the trace alone, not a
spectator qubit's state. So the same graph is solved again on arrays of wider numbers, from gates
and measurements that are made complete to that precision.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import gmpy2
import numpy as np

from ...language import Gate, ParameterValues, evaluate
from ..tensors import dagger

MAX_WORK = 6e7  # products of numbers, which take about 15 s
# Every round loses this much, so that states which never leave stay finite. It is far more than
# what leaves through an angle's rounding, as in RY(2 pi), and far less than any rate of interest.
DAMPING = 1e-26
_RESIDUAL = 1e-35  # relative; divided by `DAMPING`, it still leaves nine digits


def precision() -> AbstractContextManager[Any]:
    """Everything here runs inside this context."""
    return gmpy2.context(precision=200)


def widened(array: np.ndarray) -> np.ndarray:
    """The same numbers, as objects with more digits."""
    return np.frompyfunc(gmpy2.mpc, 1, 1)(np.asarray(array, complex).astype(object))


def completed(operators: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The nearest operators with sum K†K = 1, by Newton's iteration for the inverse root."""
    result = list(map(widened, operators))
    for _ in range(3):
        effect: Any = sum(dagger(k) @ k for k in result)
        result = [k @ (np.diag([3] * len(effect)) - effect) / 2 for k in result]
    return result


def unitary(gate: Gate, values: ParameterValues) -> np.ndarray:
    """The gate's matrix. A small angle keeps its own digits, as it is never added to 1."""
    if gate.angle is None:
        return completed([gate.operator.array])[0]
    eigenvalues, vectors = gate.operator.spectrum
    [vectors], angle = completed([vectors]), gmpy2.mpfr(float(evaluate(gate.angle, values)))
    phases = np.array([gmpy2.exp(-1j * angle * float(x)) for x in eigenvalues], object)
    return (vectors * phases) @ dagger(vectors)


class Krylov:
    """The generalised conjugate residual method. Most rare exits have a handful of slow modes."""

    dark = None

    def __init__(self, once: Callable[[np.ndarray, bool], np.ndarray], cost: float) -> None:
        self.once, self.cost = once, cost

    def solve(self, b: np.ndarray, backward: bool) -> np.ndarray:
        """The fixed point, or with `backward` that of the adjoint equation."""
        x, residual, direction, work = 0 * b, b, b, 0.0
        goal = _RESIDUAL**2 * np.vdot(b, b).real
        earlier: list[tuple[np.ndarray, np.ndarray]] = []
        while np.vdot(residual, residual).real > goal:
            if (work := work + self.cost + 3 * len(earlier) * b.size) > MAX_WORK:
                raise ArithmeticError
            image = direction + direction * DAMPING - self.once(direction, backward)
            for old, old_image in earlier:
                overlap = np.vdot(old_image, image).real
                direction, image = direction - old * overlap, image - old_image * overlap
            norm = gmpy2.sqrt(np.vdot(image, image).real)
            earlier.append((direction := direction / norm, image := image / norm))
            step = np.vdot(image, residual).real
            x, residual, direction = x + direction * step, residual - image * step, image
        return x
