"""Each terminal measurement as a function of the exact engine's states, with its pullback."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pennylane import measurements as mps
from pennylane.wires import Wires

from ..engines.exact import MAX_QUBITS, TOLERANCE
from ..engines.requests import Distribution, Mean, MeasurementRequest, Reduced, Solved
from ..errors import TooLargeValueError, UnsupportedValueError
from ..frontend.lowering.circuit import Circuit
from ..frontend.lowering.measurements import TerminalMeasurement
from ..language import Gate

Cotangent = tuple[MeasurementRequest, float, Any]  # a derivative by a request's value at one level


class Result(NamedTuple):
    """A result. `pullback(dy)` gives the derivatives of `dy` times it by the requests' values.

    `edge` gives a probability that is 0. By whatever moves it, the result has an infinite slope.
    """

    value: Any
    pullback: Callable[[np.ndarray], list[Cotangent]] | None = None
    edge: Sequence[Cotangent] = ()


class Plan(NamedTuple):
    """What a measurement asks of the engine, and how it gets its result from the solution."""

    requests: tuple[MeasurementRequest, ...]
    result: Callable[[Solved], Result]


def plan(measurement: TerminalMeasurement, circuit: Circuit) -> Plan:
    """The plan of a terminal measurement."""
    mp, qubits, terms = measurement.process, measurement.qubits, measurement.terms
    if measurement.levels:
        return _levels(MeasurementRequest(level=measurement.level), len(measurement.levels))
    if measurement.values:
        value = measurement.values[0]
        return _moments(mp, MeasurementRequest(value), MeasurementRequest(value * value))
    if terms:
        return _moments(
            mp, MeasurementRequest(of=Mean(terms)), MeasurementRequest(of=Mean(terms, squared=True))
        )
    if isinstance(mp, mps.ProbabilityMP):
        return _probabilities(
            MeasurementRequest(of=Distribution(measurement.bases)), 2 ** len(qubits)
        )
    if isinstance(mp, mps.MutualInfoMP):
        left, right = qubits[: len(mp.raw_wires[0])], qubits[len(mp.raw_wires[0]) :]
        return _entropies({left: 1, right: 1, qubits: -1}, mp.log_base)
    if isinstance(mp, mps.VnEntropyMP):
        return _entropies({qubits: 1}, mp.log_base)
    if isinstance(mp, mps.PurityMP):
        return Plan((_reduced(qubits),), lambda solution: _purity(solution, qubits))
    if isinstance(mp, mps.DensityMatrixMP):
        return Plan((_reduced(qubits),), lambda solution: Result(_state(solution, qubits)))
    if not isinstance(mp, mps.StateMP):
        qubits, order = tuple(range(len(circuit.wires))), Wires(circuit.wires)
        requests, vector = _vector(qubits, circuit)
        return Plan(requests, lambda x: Result(mp.process_state(vector(x).value, order)))
    return _vector(qubits, circuit)


def _reduced(qubits: Sequence[int]) -> MeasurementRequest:
    if len(qubits) > MAX_QUBITS:
        raise TooLargeValueError(
            f"This result needs a density matrix on {len(qubits)} wires, and the limit is "
            f"{MAX_QUBITS}. Ask for fewer wires, or for expectation values or probabilities."
        )
    return MeasurementRequest(of=Reduced(tuple(qubits)))


def _state(solution: Solved, qubits: Sequence[int]) -> np.ndarray:
    return solution.value(_reduced(qubits)).get(0, np.zeros((2 ** len(qubits),) * 2, complex))


def _moments(mp: Any, first: MeasurementRequest, second: MeasurementRequest) -> Plan:
    def mean(solution: Solved, request: MeasurementRequest) -> Any:
        return np.float64(solution.value(request).get(0, 0.0))

    def expectation(solution: Solved) -> Result:
        return Result(mean(solution, first), lambda dy: [(first, 0, dy)])

    def variance(solution: Solved) -> Result:
        centre = mean(solution, first)
        return Result(
            np.maximum(mean(solution, second) - centre**2, 0.0),
            lambda dy: [(first, 0, -2 * centre * dy), (second, 0, dy)],
        )

    if isinstance(mp, mps.VarianceMP):
        return Plan((first, second), variance)
    return Plan((first,), expectation)


def _levels(request: MeasurementRequest, size: int) -> Plan:
    def result(solution: Solved) -> Result:
        probabilities = np.zeros(size)
        for level, probability in solution.value(request).items():
            probabilities[int(level)] = max(probability, 0)
        return Result(probabilities, lambda dy: [(request, k, x) for k, x in enumerate(dy) if x])

    return Plan((request,), result)


def _probabilities(request: MeasurementRequest, size: int) -> Plan:
    def result(solution: Solved) -> Result:
        probabilities = solution.value(request).get(0, np.zeros(size))
        return Result(np.maximum(probabilities, 0), lambda dy: [(request, 0, dy)])

    return Plan((request,), result)


def _purity(solution: Solved, qubits: tuple[int, ...]) -> Result:
    rho = _state(solution, qubits)
    return Result(np.vdot(rho, rho).real, lambda dy: [(_reduced(qubits), 0, 2 * dy * rho)])


def _entropies(signs: dict[tuple[int, ...], int], base: float | None) -> Plan:
    def result(solution: Solved) -> Result:
        total, derivatives, edge = np.float64(0), {}, []
        for qubits, sign in signs.items():
            values, vectors = np.linalg.eigh(_state(solution, qubits))
            # A rotation finds an eigenvalue of 0 at its minimum, so that adds nothing to a first
            # derivative. A noise strength can raise it at once.
            if (null := vectors[:, values <= TOLERANCE]).size:
                edge.append((_reduced(qubits), 0.0, null @ null.conj().T))
            vectors, values = vectors[:, values > TOLERANCE], values[values > TOLERANCE]
            scale = -sign / (np.log(base) if base else 1)
            total += scale * values @ np.log(values)
            derivatives[qubits] = (vectors * scale * (np.log(values) + 1)) @ vectors.conj().T
        return Result(
            total, lambda dy: [(_reduced(k), 0, dy * x) for k, x in derivatives.items()], edge
        )

    return Plan(tuple(map(_reduced, signs)), result)


def _vector(qubits: tuple[int, ...], circuit: Circuit) -> Plan:
    def whole(solution: Solved) -> Result:
        assert solution.vector is not None
        return Result(solution.vector.reshape((2,) * len(qubits)).transpose(qubits).ravel())

    def from_matrix(solution: Solved) -> Result:
        rho = _state(solution, qubits)
        # Measurements leave the global phase open. The first large amplitude is made positive.
        probabilities = np.diagonal(rho).real
        largest = int(np.argmax(probabilities > probabilities.max() * (1 - 1e-9)))
        vector = rho[:, largest] / np.sqrt(probabilities[largest] or 1)
        if not np.allclose(np.outer(vector, vector.conj()), rho, rtol=0, atol=1e-9):
            raise UnsupportedValueError(
                "The final state is mixed, so it has no state vector. Use qml.density_matrix."
            )
        return Result(vector)

    program = circuit.program
    if len(qubits) == len(program.qubits) and all(isinstance(s, Gate) for s in program.body):
        return Plan((), whole)
    return Plan((_reduced(qubits),), from_matrix)
