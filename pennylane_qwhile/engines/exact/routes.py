"""The choice between density matrices and state vectors. The user makes none."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...language import Program
from ..questions import Cotangents, Question, Solved
from .solution import MAX_QUBITS, Solution
from .sweeps import USE_SHOTS


def solve(program: Program, values: Sequence[float], questions: Sequence[Question]) -> Solved:
    """The solution, on state vectors if the program is wide and that works."""
    if len(program.qubits) < (9 if program.loops else 11):
        return _dense(program, values, questions)
    return _Wide(program, values, questions)


def _dense(program: Program, values: Sequence[float], questions: Sequence[Question]) -> Solved:
    solution = Solution(program, values, questions)
    solution.warn()
    return solution


class _Wide:
    """Follows the branches, and turns to density matrices once that fails."""

    def __init__(
        self, program: Program, values: Sequence[float], questions: Sequence[Question]
    ) -> None:
        from .branches import Branches, Unfit  # loads the compiled kernels

        self._arguments, self._unfit = (program, values, questions), Unfit
        # About a minute, or a fraction of what density matrices would take.
        budget = min(1.5e11, 2e9 * 4.0 ** min(len(program.qubits) - 9, 4))
        try:
            self._solved: Solved = Branches(*self._arguments, budget)
        except Unfit as reason:
            self._solved = self._instead(reason)

    def _instead(self, reason: Exception) -> Solved:
        if (qubits := len(self._arguments[0].qubits)) <= MAX_QUBITS:
            return _dense(*self._arguments)
        raise ValueError(
            f"There is no exact result for this program. With {qubits} qubits it is past the "
            f"{MAX_QUBITS} of a density matrix, and state vectors won't do, as {reason}. "
            + USE_SHOTS
        ) from None

    @property
    def vector(self) -> np.ndarray | None:
        return self._solved.vector

    @property
    def nbytes(self) -> int:
        return self._solved.nbytes

    def value(self, question: Question) -> dict[float, Any]:
        return self._solved.value(question)

    def gradient(self, cotangents: Cotangents) -> np.ndarray:
        cotangents = list(cotangents)
        try:
            return self._solved.gradient(cotangents)
        except self._unfit as reason:
            self._solved = self._instead(reason)
        return self._solved.gradient(cotangents)
