"""A circuit's exact results and their derivatives."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..engines.exact import Question, Solution
from ..frontend.circuit import Circuit
from ..gradients.occurrences import require_only_angles
from ..language import Program
from .states import on_all_qubits, plan

Solver = Callable[[Program, tuple[float, ...], tuple[Question, ...]], Solution]


class Exact:
    """A solved circuit."""

    def __init__(self, circuit: Circuit, solve: Solver = Solution) -> None:
        plans = [plan(x, circuit) for x in circuit.measurements]
        questions = tuple(question for x in plans for question in x.questions)
        self.circuit, self.solution = circuit, solve(circuit.program, circuit.values, questions)
        self.results = [x.result(self.solution) for x in plans]

    def vjp(self, dys: Sequence[Any]) -> np.ndarray:
        """The derivatives, by the trainable parameters, of the results weighted by `dys`."""
        require_only_angles(self.circuit.program, set(self.circuit.trainable))
        cotangents = []
        for x, (value, pullback), dy in zip(
            self.circuit.measurements, self.results, dys, strict=True
        ):
            if not np.any(dy):
                continue
            if pullback is None:
                raise ValueError(
                    f"{x.process} has no derivative here. Differentiate qml.expval, var, probs, "
                    "purity, vn_entropy or mutual_info; for a fidelity, take qml.expval of a "
                    "qml.Projector."
                )
            cotangents += pullback(np.asarray(dy, float).reshape(np.shape(value)))
        widened = (on_all_qubits(x, self.solution.qubits) for x in cotangents)
        return self.solution.gradient(widened)[self.circuit.trainable]

    def jacobian(self) -> list[np.ndarray]:
        """The derivatives of each result, a row for each trainable parameter."""
        jacobians, count = [], len(self.results)
        for k, (value, _) in enumerate(self.results):
            units = (np.eye(1, np.size(value), entry) for entry in range(np.size(value)))
            columns = [self.vjp([dy if i == k else 0 for i in range(count)]) for dy in units]
            shape = len(self.circuit.trainable), *np.shape(value)
            jacobians.append(np.transpose(columns).reshape(shape))
        return jacobians
