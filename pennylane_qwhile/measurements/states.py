"""Each terminal measurement as a function of the exact engine's states, with its pullback."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from pennylane import measurements as mps
from pennylane.wires import Wires

from ..engines.exact import Question, Solution, apply, reduced
from ..frontend.circuit import Circuit
from ..frontend.measurements import TerminalMeasurement
from ..frontend.observables import require_dense
from ..language.observables import matrix_of

_STATE = Question()


class Cotangent(NamedTuple):
    """An observable on some qubits, for one level of a question."""

    question: Question
    level: float
    qubits: tuple[int, ...]
    observable: np.ndarray


class Result(NamedTuple):
    """A result. `pullback(dy)` gives observables whose means change as `dy` times it does."""

    value: Any
    pullback: Callable[[np.ndarray], list[Cotangent]] | None = None


class Plan(NamedTuple):
    """What a measurement asks of the engine, and how it gets its result from the solution."""

    questions: tuple[Question, ...]
    result: Callable[[Solution], Result]


def plan(measurement: TerminalMeasurement, circuit: Circuit) -> Plan:
    """The plan of a terminal measurement."""
    mp, qubits = measurement.process, measurement.qubits
    if measurement.levels:
        return _levels(Question(level=measurement.level), len(measurement.levels))
    if measurement.values:
        value = measurement.values[0]
        questions = Question(value), Question(value * value)
        return _moments(mp, [Cotangent(question, 0, (), np.ones((1, 1))) for question in questions])
    if measurement.terms:
        return _observable(measurement)
    if isinstance(mp, mps.ProbabilityMP):
        return Plan((), lambda solution: _probabilities(solution, measurement))
    if isinstance(mp, mps.MutualInfoMP):
        left, right = qubits[: len(mp.raw_wires[0])], qubits[len(mp.raw_wires[0]) :]
        return _entropies({left: 1, right: 1, qubits: -1}, mp.log_base)
    if isinstance(mp, mps.VnEntropyMP):
        return _entropies({qubits: 1}, mp.log_base)
    if isinstance(mp, mps.PurityMP):
        return Plan((), lambda solution: _purity(solution, qubits))
    if isinstance(mp, mps.DensityMatrixMP):
        return Plan((), lambda solution: Result(_state(solution, qubits)))
    if isinstance(mp, mps.StateMP):
        return Plan((), lambda solution: Result(_vector(solution, qubits)))
    everything, order = tuple(range(len(circuit.wires))), Wires(circuit.wires)
    return Plan((), lambda solution: Result(mp.process_state(_vector(solution, everything), order)))


def _observable(measurement: TerminalMeasurement) -> Plan:
    mp, qubits = measurement.process, measurement.qubits
    if mp.obs is not None:
        require_dense(mp.obs)
    matrix = matrix_of(measurement.terms, qubits)
    powers = [matrix, matrix @ matrix] if isinstance(mp, mps.VarianceMP) else [matrix]
    return _moments(mp, [Cotangent(_STATE, 0, qubits, power) for power in powers])


def _state(solution: Solution, qubits: Sequence[int], question: Question = _STATE) -> np.ndarray:
    rho = solution.answer(question).get(0)
    return np.zeros((2 ** len(qubits),) * 2, complex) if rho is None else reduced(rho, qubits)


def _scaled(cotangent: Cotangent, factor: Any) -> Cotangent:
    return cotangent._replace(observable=factor * cotangent.observable)


def _moments(mp: Any, powers: list[Cotangent]) -> Plan:
    def mean(solution: Solution, cotangent: Cotangent) -> Any:
        return np.vdot(
            cotangent.observable, _state(solution, cotangent.qubits, cotangent.question)
        ).real

    def expectation(solution: Solution) -> Result:
        return Result(mean(solution, powers[0]), lambda dy: [_scaled(powers[0], dy)])

    def variance(solution: Solution) -> Result:
        first, second = (mean(solution, cotangent) for cotangent in powers)
        return Result(
            np.maximum(second - first**2, 0.0),
            lambda dy: [_scaled(powers[0], -2 * first * dy), _scaled(powers[1], dy)],
        )

    if isinstance(mp, mps.VarianceMP):
        return Plan(tuple(cotangent.question for cotangent in powers), variance)
    return Plan((powers[0].question,), expectation)


def _levels(question: Question, size: int) -> Plan:
    def pullback(dy: np.ndarray) -> list[Cotangent]:
        return [Cotangent(question, k, (), np.full((1, 1), x)) for k, x in enumerate(dy) if x]

    def result(solution: Solution) -> Result:
        probabilities = np.zeros(size)
        for level, rho in solution.answer(question).items():
            probabilities[int(level)] = max(rho.trace().real, 0)
        return Result(probabilities, pullback)

    return Plan((question,), result)


def _probabilities(solution: Solution, measurement: TerminalMeasurement) -> Result:
    qubits, basis = measurement.qubits, None
    if any(x.vectors != "Z" for x in measurement.bases):
        basis = reduce(np.kron, (x.columns for x in measurement.bases))

    def pullback(dy: np.ndarray) -> list[Cotangent]:
        observable = np.diag(dy) if basis is None else (basis * dy) @ basis.conj().T
        return [Cotangent(_STATE, 0, qubits, observable)]

    rho = _state(solution, qubits)
    probabilities = (
        np.diagonal(rho) if basis is None else (basis.conj() * (rho @ basis)).sum(axis=0)
    )
    return Result(np.maximum(probabilities.real, 0), pullback)


def _purity(solution: Solution, qubits: tuple[int, ...]) -> Result:
    rho = _state(solution, qubits)
    return Result(np.vdot(rho, rho).real, lambda dy: [Cotangent(_STATE, 0, qubits, 2 * dy * rho)])


def _entropies(signs: dict[tuple[int, ...], int], base: float | None) -> Plan:
    def result(solution: Solution) -> Result:
        total, cotangents = np.float64(0), []
        for qubits, sign in signs.items():
            values, vectors = np.linalg.eigh(_state(solution, qubits))
            # An eigenvalue of 0 is at its minimum, so it adds nothing to a first derivative.
            vectors, values = vectors[:, values > 1e-14], values[values > 1e-14]
            scale = -sign / (np.log(base) if base else 1)
            total += scale * values @ np.log(values)
            derivative = (vectors * scale * (np.log(values) + 1)) @ vectors.conj().T
            cotangents.append(Cotangent(_STATE, 0, qubits, derivative))
        return Result(total, lambda dy: [_scaled(cotangent, dy) for cotangent in cotangents])

    return Plan((), result)


def _vector(solution: Solution, qubits: tuple[int, ...]) -> np.ndarray:
    if solution.vector is not None and len(qubits) == solution.qubits:
        return solution.vector.reshape((2,) * len(qubits)).transpose(qubits).ravel()
    rho = _state(solution, qubits)
    # Measurements leave the global phase open. The first large amplitude is made positive.
    probabilities = np.diagonal(rho).real
    largest = int(np.argmax(probabilities > probabilities.max() * (1 - 1e-9)))
    vector = rho[:, largest] / np.sqrt(probabilities[largest] or 1)
    if not np.allclose(np.outer(vector, vector.conj()), rho, rtol=0, atol=1e-9):
        raise ValueError(
            "The final state is mixed, so it has no state vector. Use qml.density_matrix(wires)."
        )
    return vector


def on_all_qubits(cotangent: Cotangent, qubits: int) -> tuple[Question, float, np.ndarray]:
    """The cotangent as the engine takes it."""
    identity = np.eye(2**qubits, dtype=complex)
    return (
        cotangent.question,
        cotangent.level,
        apply(cotangent.observable, cotangent.qubits, identity),
    )
