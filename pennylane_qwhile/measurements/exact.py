"""A tape's exact results and their derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pennylane.queuing import QueuingManager
from pennylane.tape import QuantumScript

from ..engines.exact import Question, Solution
from ..frontend.lowering import Lowered
from ..gradients.occurrences import require_only_angles
from ..language import Program
from .answers import on_all_qubits, plan

Solver = Callable[[Program, tuple[float, ...], tuple[Question, ...]], Solution]


class Exact:
    """A solved tape."""

    def __init__(self, tape: QuantumScript, solve: Solver = Solution) -> None:
        self.tape, self.lowered = tape, Lowered(tape)
        with QueuingManager.stop_recording():
            plans = [plan(mp, self.lowered) for mp in tape.measurements]
            questions = tuple(question for x in plans for question in x.questions)
            self.solution = solve(self.lowered.program(), tuple(self.lowered.values), questions)
            self.answers = [x.answer(self.solution) for x in plans]

    def results(self) -> list[Any]:
        """The result of each process."""
        return [answer.value for answer in self.answers]

    def vjp(self, dys: Sequence[Any], numbers: Sequence[int]) -> np.ndarray:
        """The derivatives, by these numbers of the tape, of the results weighted by `dys`."""
        parameters = list(map(self.lowered.parameter, numbers))
        require_only_angles(self.solution.program, set(parameters))
        pieces = []
        for mp, answer, dy in zip(self.tape.measurements, self.answers, dys, strict=True):
            if not np.any(dy):
                continue
            if answer.pullback is None:
                raise ValueError(
                    f"{mp} has no derivative here. Differentiate qml.expval, var, probs, purity, "
                    "vn_entropy or mutual_info; for a fidelity, take qml.expval of a qml.Projector."
                )
            pieces += answer.pullback(np.asarray(dy, float).reshape(np.shape(answer.value)))
        cotangents = (on_all_qubits(piece, self.solution.qubits) for piece in pieces)
        return self.solution.gradient(cotangents)[parameters]

    def jacobian(self, numbers: Sequence[int]) -> list[np.ndarray]:
        """The derivatives of each result, a row for each of these numbers."""
        result = []
        for k, answer in enumerate(self.answers):
            size, columns = np.size(answer.value), []
            for entry in range(size):
                dys = [np.eye(1, size, entry) if i == k else 0 for i in range(len(self.answers))]
                columns.append(self.vjp(dys, numbers))
            result.append(np.transpose(columns).reshape(len(numbers), *np.shape(answer.value)))
        return result
