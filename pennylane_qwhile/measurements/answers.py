"""Each measurement process as a function of the exact engine's answers, with its pullback."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pennylane import measurements as mps
from pennylane.wires import Wires

from ..engines.exact import Question, Solution, apply, reduced
from ..frontend.lowering import Lowered
from ..frontend.values import as_values
from .observables import eigenvectors_of, matrix_of
from .processes import accepted, joint_level

_STATE = Question()


class Piece(NamedTuple):
    """An observable on some qubits, for one level of a question."""

    question: Question
    level: float
    qubits: tuple[int, ...]
    observable: np.ndarray


class Answer(NamedTuple):
    """A result. `pullback(dy)` gives observables whose means change as `dy` times it does."""

    value: Any
    pullback: Callable[[np.ndarray], list[Piece]] | None = None


class Plan(NamedTuple):
    """What a process asks, and how it gets its result from the solution."""

    questions: tuple[Question, ...]
    answer: Callable[[Solution], Answer]


def plan(mp: Any, lowered: Lowered) -> Plan:
    """The plan of a measurement process."""
    mp = accepted(mp, sampled=False)
    if mp.mv is not None:
        exprs = [lowered.expression(value.reading) for value in as_values(mp.mv)]
        if isinstance(mp, mps.ProbabilityMP):
            level, size = joint_level(mp, exprs)
            return _levels(Question(level=level), size)
        questions = Question(exprs[0]), Question(exprs[0] * exprs[0])
        return _moments(mp, [Piece(question, 0, (), np.ones((1, 1))) for question in questions])
    qubits = lowered.qubits(mp.wires if mp.obs is not None else mp.wires or lowered.wires)
    if isinstance(mp, mps.ExpectationMP | mps.VarianceMP):
        matrix = np.diag(np.real(mp._eigvals)) if mp.obs is None else matrix_of(mp.obs)
        powers = [matrix, matrix @ matrix] if isinstance(mp, mps.VarianceMP) else [matrix]
        return _moments(mp, [Piece(_STATE, 0, qubits, power) for power in powers])
    if isinstance(mp, mps.ProbabilityMP):
        vectors = None if mp.obs is None else eigenvectors_of(mp.obs)
        return Plan((), lambda solution: _probabilities(solution, qubits, vectors))
    if isinstance(mp, mps.MutualInfoMP):
        left, right = map(lowered.qubits, mp.raw_wires)
        return _entropies({left: 1, right: 1, left + right: -1}, mp.log_base)
    if isinstance(mp, mps.VnEntropyMP):
        return _entropies({qubits: 1}, mp.log_base)
    if isinstance(mp, mps.PurityMP):
        return Plan((), lambda solution: _purity(solution, qubits))
    if isinstance(mp, mps.DensityMatrixMP):
        return Plan((), lambda solution: Answer(_state(solution, qubits)))
    if isinstance(mp, mps.StateMP):
        return Plan((), lambda solution: Answer(_vector(solution, qubits)))
    everything = lowered.qubits(order := Wires(lowered.wires))
    return Plan((), lambda solution: Answer(mp.process_state(_vector(solution, everything), order)))


def _state(solution: Solution, qubits: Sequence[int], question: Question = _STATE) -> np.ndarray:
    rho = solution.answer(question).get(0)
    return np.zeros((2 ** len(qubits),) * 2, complex) if rho is None else reduced(rho, qubits)


def _scaled(piece: Piece, factor: Any) -> Piece:
    return piece._replace(observable=factor * piece.observable)


def _moments(mp: Any, powers: list[Piece]) -> Plan:
    def mean(solution: Solution, piece: Piece) -> Any:
        return np.vdot(piece.observable, _state(solution, piece.qubits, piece.question)).real

    def expectation(solution: Solution) -> Answer:
        return Answer(mean(solution, powers[0]), lambda dy: [_scaled(powers[0], dy)])

    def variance(solution: Solution) -> Answer:
        first, second = (mean(solution, piece) for piece in powers)
        return Answer(
            np.maximum(second - first**2, 0.0),
            lambda dy: [_scaled(powers[0], -2 * first * dy), _scaled(powers[1], dy)],
        )

    if isinstance(mp, mps.VarianceMP):
        return Plan(tuple(piece.question for piece in powers), variance)
    return Plan((powers[0].question,), expectation)


def _levels(question: Question, size: int) -> Plan:
    def pullback(dy: np.ndarray) -> list[Piece]:
        return [Piece(question, k, (), np.full((1, 1), x)) for k, x in enumerate(dy) if x]

    def answer(solution: Solution) -> Answer:
        odds = np.zeros(size)
        for level, rho in solution.answer(question).items():
            odds[int(level)] = max(rho.trace().real, 0)
        return Answer(odds, pullback)

    return Plan((question,), answer)


def _probabilities(solution: Solution, qubits: tuple[int, ...], basis: np.ndarray | None) -> Answer:
    def pullback(dy: np.ndarray) -> list[Piece]:
        observable = np.diag(dy) if basis is None else (basis * dy) @ basis.conj().T
        return [Piece(_STATE, 0, qubits, observable)]

    rho = _state(solution, qubits)
    odds = np.diagonal(rho) if basis is None else (basis.conj() * (rho @ basis)).sum(axis=0)
    return Answer(np.maximum(odds.real, 0), pullback)


def _purity(solution: Solution, qubits: tuple[int, ...]) -> Answer:
    rho = _state(solution, qubits)
    return Answer(np.vdot(rho, rho).real, lambda dy: [Piece(_STATE, 0, qubits, 2 * dy * rho)])


def _entropies(signs: dict[tuple[int, ...], int], base: float | None) -> Plan:
    def answer(solution: Solution) -> Answer:
        total, pieces = np.float64(0), []
        for qubits, sign in signs.items():
            values, vectors = np.linalg.eigh(_state(solution, qubits))
            # An eigenvalue of 0 is at its minimum, so it adds nothing to a first derivative.
            vectors, values = vectors[:, values > 1e-14], values[values > 1e-14]
            scale = -sign / (np.log(base) if base else 1)
            total += scale * values @ np.log(values)
            slope = (vectors * scale * (np.log(values) + 1)) @ vectors.conj().T
            pieces.append(Piece(_STATE, 0, qubits, slope))
        return Answer(total, lambda dy: [_scaled(piece, dy) for piece in pieces])

    return Plan((), answer)


def _vector(solution: Solution, qubits: tuple[int, ...]) -> np.ndarray:
    if solution.vector is not None and len(qubits) == solution.qubits:
        return solution.vector.reshape((2,) * len(qubits)).transpose(qubits).ravel()
    rho = _state(solution, qubits)
    # Measurements leave the global phase open. The first large amplitude is made positive.
    odds = np.diagonal(rho).real
    largest = int(np.argmax(odds > odds.max() * (1 - 1e-9)))
    vector = rho[:, largest] / np.sqrt(odds[largest] or 1)
    if not np.allclose(np.outer(vector, vector.conj()), rho, rtol=0, atol=1e-9):
        raise ValueError(
            "The final state is mixed, so it has no state vector. Use qml.density_matrix(wires)."
        )
    return vector


def on_all_qubits(piece: Piece, qubits: int) -> tuple[Question, float, np.ndarray]:
    """The piece as the engine takes it."""
    identity = np.eye(2**qubits, dtype=complex)
    return piece.question, piece.level, apply(piece.observable, piece.qubits, identity)
