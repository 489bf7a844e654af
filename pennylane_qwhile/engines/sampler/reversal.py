"""The steps of a trajectory, each with its way back."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from ...language import Gate, Param, Var, derivative, evaluate, parameters_in
from ..flat import gates_at
from .fusion import FusedGate, Group, fuse
from .layout import LANE_BITS, LANES, Pass, address, zeroed
from .operators import Operator
from .vectors import Segment, Step, Vectors, segments

_TRAFFIC = 2.0  # `Vectors` works block by block, in the cache


@lru_cache(maxsize=256)
def groups_of(gates: tuple[Gate, ...], qubits: int) -> list[Group]:
    """The fusion of a run of gates, which holds at any angles."""
    return fuse(gates, qubits, _TRAFFIC)


class Rotations:
    """Fused gates at given angles. On the way back they add up <cotangent| a><b |state>.

    Those sums are all that the derivatives need, however many trajectories pass.
    """

    def __init__(self, group: Group, values: Sequence[float], vectors: Vectors) -> None:
        self._values, self._threads = values, vectors.threads
        self._fused = FusedGate(group, vectors.masks)
        self._matrix, *self._place = self._fused.matrix(values)
        self.forward = Operator(self._matrix, *self._place)
        self.varies = any(gate.angle and parameters_in(gate.angle) for gate in group.gates)
        self._pattern: Operator | None = None

    @cached_property
    def inverse(self) -> Operator:
        """The operator that undoes `forward`."""
        return Operator(self._matrix.conj().T, *self._place)

    def backward(self, undo_state: bool) -> Iterator[Step]:
        """From just after the gates to just before them."""
        if self.varies:
            if self._pattern is None:
                self._pattern = Operator(
                    self._fused.pattern(), self._place[0], self._place[1], True
                )
                self._sums = zeroed(self._threads * self._pattern.nbytes // 8, float)
            yield Pass.CORRELATE, self._pattern, address(self._sums)
        if undo_state:
            yield Pass.STATE, self.inverse, 0
        yield Pass.COTANGENT, self.inverse, 0

    def add_derivatives(self, gradient: np.ndarray) -> None:
        """Add 2 Re <cotangent| dU U† |state> for each angle."""
        if self._pattern is None:
            return
        real, imaginary = self._sums.reshape(self._threads, -1, 2, LANES).sum(axis=0).swapaxes(0, 1)
        products = self._pattern.gathered(real + 1j * imaginary, len(self._matrix))
        for gate, generator in self._fused.generators(self._values):
            assert gate.angle is not None
            by_angle = 2 * np.sum(generator * products).imag
            for index in parameters_in(gate.angle):
                plain = isinstance(gate.angle, Param)
                inner = 1 if plain else evaluate(derivative(gate.angle, index), self._values)
                gradient[index] += by_angle * inner


class Unitary:
    """A run of gates."""

    def __init__(self, parts: Sequence[Rotations], vectors: Vectors, sensitivity: float) -> None:
        self._parts, self._qubits, self.sensitivity = parts, vectors.qubits, sensitivity
        self.forward = segments([(Pass.STATE, x.forward, 0) for x in parts], vectors.qubits)

    @cached_property
    def backward(self) -> list[Segment]:
        """Takes both vectors back."""
        return self._backward(0)

    @cached_property
    def only_cotangent(self) -> list[Segment]:
        """The same where nothing needs the state before the run."""
        return self._backward(next((k + 1 for k, x in enumerate(self._parts) if x.varies), 10**9))

    def _backward(self, first: int) -> list[Segment]:
        steps = [list(x.backward(k >= first)) for k, x in enumerate(self._parts)]
        return segments([step for each in reversed(steps) for step in each], self._qubits)


class Runs:
    """The runs of gates that trajectories have met. It holds their derivatives so far."""

    _MAX_KEPT = 512  # with computed angles, each value makes another

    def __init__(self, values: Sequence[float], vectors: Vectors) -> None:
        self._values, self._vectors = values, vectors
        self._runs: dict[tuple[object, ...], Unitary] = {}
        self._parts: dict[tuple[object, ...], Rotations] = {}

    def at(self, place: int, gates: tuple[Gate, ...], store: Mapping[Var, float]) -> Unitary:
        """The run at this place, where its inputs have these values."""
        if (key := (place, *store.values())) not in self._runs:
            parts, sensitivity = [], 0.0
            for k, group in enumerate(groups_of(gates, self._vectors.qubits)):
                bound = gates_at(group.gates, store, self._values) if store else group.gates
                changed = [a.angle for a, b in zip(bound, group.gates, strict=True) if a != b]
                if (own := (place, k, *changed)) not in self._parts:
                    self._parts[own] = Rotations(
                        group._replace(gates=bound), self._values, self._vectors
                    )
                parts.append(self._parts[own])
                derivatives = (derivative(x, i) for x in changed if x for i in parameters_in(x))
                sensitivity += sum(abs(evaluate(x, self._values)) for x in derivatives)
            self._runs[key] = Unitary(parts, self._vectors, sensitivity)
        return self._runs[key]

    def forget(self) -> None:
        """On a walk that never goes back: free the memory, if many runs are kept."""
        if len(self._parts) > self._MAX_KEPT:
            self._runs.clear()
            self._parts.clear()

    def gradient(self) -> np.ndarray:
        """The derivatives by all parameters, from the sums so far."""
        gradient = np.zeros(len(self._values))
        for part in self._parts.values():
            part.add_derivatives(gradient)
        return gradient


class Collapse:
    """One Kraus operator on some qubits."""

    def __init__(self, matrix: np.ndarray, qubits: Sequence[int], vectors: Vectors) -> None:
        self._matrix, self._vectors = matrix, vectors
        self._targets = tuple(vectors.masks[q] for q in qubits)
        self._operators: list[Operator] = []

    def _as(self, kind: Pass, matrix: np.ndarray) -> list[Segment]:
        place: tuple[Any, ...] = (self._targets,)
        for bit in (0, 1):
            if matrix.shape == (2, 2) and np.array_equal(matrix, np.diag([1 - bit, bit])):
                # A projector reads one half of the state, or clears the other.
                kept = kind == Pass.WEIGH
                if not self._targets[0] & LANE_BITS:
                    matrix, place = np.eye(1) * kept, ((), [(self._targets[0], bit ^ (not kept))])
        self._operators.append(Operator(matrix, *place, whole=kind == Pass.WEIGH))  # type: ignore[misc]
        return segments([(kind, self._operators[-1], 0)], self._vectors.qubits)

    @cached_property
    def weigh(self) -> list[Segment]:
        """Finds the squared norm that it would leave."""
        return self._as(Pass.WEIGH, self._matrix)

    @cached_property
    def forward(self) -> list[Segment]:
        """Applies it."""
        return self._as(Pass.STATE, self._matrix)

    @cached_property
    def adjoint(self) -> list[Segment]:
        """Applies its adjoint."""
        return self._as(Pass.STATE, self._matrix.conj().T)
