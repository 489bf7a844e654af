"""The sizes against which a number counts as negligible, so that no test depends on a unit."""

from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np

from ...language import Gate, Measure, Program, walk
from ..flat import SingularAngle, angle_derivatives

# A probability that may be left out: some tens of rounding errors in a density matrix.
TOLERANCE = 1e-14
DIGITS = 1e-9  # a result has settled once it changes by less than this share of itself
# A result that is smaller than this share of its terms has cancelled, and keeps fewer digits.
CANCELLED = 1e-3


def negligible(passed: float) -> float:
    """The probability below which runs count as impossible, if `passed` pass the postselections."""
    return min(TOLERANCE, DIGITS * passed)


def agree(first: np.ndarray, second: np.ndarray, terms: np.ndarray | float) -> bool:
    """Whether two truncations give the same numbers. `terms` is the size of what each sums up."""
    return bool(np.all(abs(first - second) <= DIGITS * np.maximum(abs(second), CANCELLED * terms)))


def channel_rates(program: Program) -> np.ndarray:
    """For each parameter, how fast it moves probability in a channel; 0 if it is no strength."""
    rates = np.zeros(len(program.parameters))
    for s in walk(program.body):
        for part in s.derivatives if isinstance(s, Measure) else ():
            rates[part.parameter] = max(rates[part.parameter], abs(part.size))
    return rates


def gate_rates(gates: Iterable[tuple[Gate, float]], values: Sequence[float]) -> np.ndarray:
    """For each parameter, how fast it typically turns a state; 0 if it is in no angle.

    Each gate comes with its probability. The mean is geometric, which stays finite where an
    angle's derivative grows exponentially with the rounds.
    """
    logarithms, weights = np.zeros((2, len(values)))
    for gate, probability in gates:
        with suppress(SingularAngle):  # the gradient itself refuses those that runs reach
            for index, inner in angle_derivatives(gate, values):
                if rate := abs(inner) * abs(gate.operator.spectrum[0]).max():
                    weight = max(probability, np.finfo(float).tiny)
                    logarithms[index] += weight * np.log(rate)
                    weights[index] += weight
    return np.exp(logarithms / np.where(weights, weights, 1)) * (weights > 0)
