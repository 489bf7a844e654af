"""What the questions ask of the state at a trajectory's end."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import isfinite
from typing import Any

import numpy as np

from ...language import Var, evaluate
from ...language.observables import Basis, Term
from ..questions import Distribution, Mean, Question, Reduced, undefined
from .layout import Pass
from .operators import Operator
from .sweeps import Sweep
from .vectors import Vector, Vectors

Seeds = Sequence[tuple[Question, float, Any]]


class Readout:
    """Adds up each question's values."""

    def __init__(
        self, questions: Sequence[Question], values: Sequence[float], vectors: Vectors
    ) -> None:
        self.totals: dict[Question, dict[float, Any]] = {question: {} for question in questions}
        self._values, self._vectors = values, vectors
        self._terms: dict[Term, tuple[float, Sweep]] = {}

    def add(
        self, store: Mapping[Var, float], state: Vector, norm: float, share: float
    ) -> list[float]:
        """Count a final state of squared norm `norm`. Returns its weight in each question."""
        results: dict[object, Any] = {}
        weights = [self._weight(question, store) for question in self.totals]
        for weight, (question, totals) in zip(weights, self.totals.items(), strict=True):
            if not weight:
                continue
            if question.of not in results:
                results[question.of] = self._result(question.of, state, norm)
            level = evaluate(question.level, self._values, store)
            totals[level] = totals.get(level, 0) + share * weight * results[question.of]
        return weights

    def cotangent(
        self, seeds: Seeds, store: Mapping[Var, float], state: Vector, offset: float, by: float
    ) -> Vector:
        """`by` times (O + offset) times the state, for the observable O that the seeds make."""
        vectors, parts = self._vectors, []
        for question, level, dy in seeds:
            if evaluate(question.level, self._values, store) != level:
                continue
            weight = self._weight(question, store)
            if question.of == Mean():
                offset += float(dy) * weight
            elif weight:
                parts.append((question.of, dy, weight))
        total = vectors.copy(state, by * offset)
        for of, dy, weight in parts:
            if isinstance(of, Mean):
                image = self._image(of, state)
                if of.squared:
                    once, image = image, self._image(of, image)
                    vectors.release(once)
                vectors.add(total, image, by * weight * float(dy))
            else:
                amplitudes = self._placed(of).applied(np.asarray(dy), vectors.as_complex(state))
                vectors.add(total, vectors.from_complex(amplitudes), by * weight)
        return total

    def _prepared(self, term: Term) -> tuple[float, Sweep]:
        """The term as a number times operators whose largest entries are 1, whatever its unit."""
        coefficient, steps = term.coefficient, []
        for factor in term.factors:
            size = abs(factor.matrix).max() or 1.0
            targets = tuple(self._vectors.masks[q] for q in factor.qubits)
            steps.append((Pass.STATE, Operator(factor.matrix / size, targets), 0))
            coefficient *= size
        return coefficient, Sweep(steps, self._vectors.qubits)

    def _weight(self, question: Question, store: Mapping[Var, float]) -> float:
        if not isfinite(weight := evaluate(question.weight, self._values, store)):
            raise undefined()
        return weight

    def _result(self, of: Mean | Distribution | Reduced, state: Vector, norm: float) -> Any:
        if not isinstance(of, Mean):
            return self._placed(of).of_vector(self._vectors.as_complex(state)) / norm
        if of == Mean():
            return 1.0
        image = self._image(of, state)
        self._vectors.release(image)
        return (image if of.squared else state).dot(image) / norm

    def _placed(self, of: Distribution | Reduced) -> Distribution | Reduced:
        axes = self._vectors.axes
        if isinstance(of, Reduced):
            return Reduced(tuple(axes(of.qubits)))
        return replace(of, bases=tuple(Basis(tuple(axes(x.qubits)), x.vectors) for x in of.bases))

    def _image(self, of: Mean, state: Vector) -> Vector:
        vectors, total = self._vectors, None
        for term in of.terms:
            if term not in self._terms:
                self._terms[term] = self._prepared(term)
            coefficient, sweep = self._terms[term]
            image = vectors.copy(state, coefficient)
            vectors.apply(sweep, image)
            if total is None:
                total = image
            else:
                vectors.add(total, image)
        assert total is not None
        return total
