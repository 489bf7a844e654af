"""The steps of a trajectory, each with its way back."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np

from ...language import Gate, Var, derivative, evaluate, parameters_in
from ...language.editing import basis_state
from ..flat import angle_derivatives, gates_at
from .fusion import FusedGate, Group, fuse
from .layout import LANE_BITS, LANES, Pass, address, zeroed
from .operators import Operator
from .sweeps import Step, Sweep
from .vectors import Known, Vector, Vectors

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
            by_angle = 2 * np.sum(generator * products).imag
            for index, inner in angle_derivatives(gate, self._values):
                gradient[index] += by_angle * inner


class Unitary:
    """A run of gates."""

    def __init__(
        self, parts: Sequence[Rotations], vectors: Vectors, sensitivity: np.ndarray | float
    ) -> None:
        self._parts, self._vectors, self.sensitivity = parts, vectors, sensitivity
        self._forward = Sweep([(Pass.STATE, x.forward, 0) for x in parts], vectors.qubits)
        self._backward: dict[bool, Sweep] = {}

    def apply(self, state: Vector) -> None:
        """Take the state forward."""
        self._vectors.apply(self._forward, state)

    def undo(self, state: Vector, cotangent: Vector, before: Known, needed: bool) -> None:
        """Take both back. Unless it is `needed`, the state goes only as far as the derivatives."""
        if needed not in self._backward:
            varying = (k + 1 for k, x in enumerate(self._parts) if x.varies)
            first = 0 if needed else next(varying, len(self._parts))
            steps = [list(x.backward(k >= first)) for k, x in enumerate(self._parts)]
            passes = [step for each in reversed(steps) for step in each]
            self._backward[needed] = Sweep(passes, self._vectors.qubits, backward=True)
        state.fit(before.without(self._forward.targets))
        self._vectors.run(self._backward[needed], before, state, cotangent)
        state.known = cotangent.known = before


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
            parts, sensitivity = [], np.zeros(len(self._values))
            for k, group in enumerate(groups_of(gates, self._vectors.qubits)):
                bound = gates_at(group.gates, store, self._values) if store else group.gates
                changed = [a.angle for a, b in zip(bound, group.gates, strict=True) if a != b]
                if (own := (place, k, *changed)) not in self._parts:
                    self._parts[own] = Rotations(
                        group._replace(gates=bound), self._values, self._vectors
                    )
                parts.append(self._parts[own])
                for angle in filter(None, changed):
                    for index in parameters_in(angle):
                        sensitivity[index] += abs(evaluate(derivative(angle, index), self._values))
            self._runs[key] = Unitary(parts, self._vectors, sensitivity if store else 0.0)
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
    """One Kraus operator: it projects the qubits `kept` onto their values, and then applies a
    matrix to others. It leaves the qubits `cleared`, of either kind, at zero.
    """

    def __init__(
        self,
        matrix: np.ndarray,
        qubits: Sequence[int],
        vectors: Vectors,
        kept: Known | None = None,
        cleared: int = 0,
    ) -> None:
        self._matrix, self._vectors, self.kept = matrix, vectors, kept or Known()
        self._targets = tuple(vectors.masks[q] for q in qubits)
        self._cleared, self._flipped = Known(cleared & ~LANE_BITS), cleared & self.kept.bits

    @classmethod
    def projector(cls, outcome: int, qubits: Sequence[int], vectors: Vectors) -> "Collapse":
        """Onto a basis state. Only qubits in the lanes need a pass over the state for it."""
        kept, lanes, diagonal = Known(), [], np.ones(1)
        for qubit, bit in basis_state(qubits, outcome):
            if (mask := vectors.masks[qubit]) > LANE_BITS:
                kept = kept.then(Known(mask, mask * bit))
            else:
                lanes.append(qubit)
                diagonal = np.outer(diagonal, [1 - bit, bit]).ravel()
        return cls(np.diag(diagonal), lanes, vectors, kept)

    @classmethod
    def reset(cls, bra: Sequence[complex], qubit: int, vectors: Vectors) -> "Collapse":
        """|0> times this bra."""
        if (mask := vectors.masks[qubit]) > LANE_BITS and tuple(bra) in ((1, 0), (0, 1)):
            return cls(np.eye(1), [], vectors, Known(mask, mask * (bra[1] == 1)), mask)
        return cls(np.outer([1, 0], bra), [qubit], vectors, cleared=mask)

    def _sweep(self, kind: Pass, matrix: np.ndarray) -> Sweep:
        if kind != Pass.WEIGH and not self._targets:
            return Sweep([], self._vectors.qubits)
        operator = Operator(matrix, self._targets, whole=kind == Pass.WEIGH)
        return Sweep([(kind, operator, 0)], self._vectors.qubits)

    @cached_property
    def _weighing(self) -> Sweep:
        return self._sweep(Pass.WEIGH, self._matrix)

    @cached_property
    def _forward(self) -> Sweep:
        return self._sweep(Pass.STATE, self._matrix)

    @cached_property
    def _adjoint(self) -> Sweep:
        return self._sweep(Pass.STATE, self._matrix.conj().T)

    def weight(self, state: Vector) -> float:
        """The squared norm that it would leave."""
        if state.known.conflicts(self.kept):
            return 0.0
        state.fit(state.known.without(self._weighing.targets))
        return self._vectors.run(self._weighing, state.known.then(self.kept), state)

    def apply(self, state: Vector) -> None:
        """Take the state forward. The outcome must have a weight."""
        state.known = state.known.then(self.kept)
        self._vectors.apply(self._forward, state)
        state.flip(self._flipped)
        state.known = state.known.then(self._cleared)

    def apply_adjoint(self, vector: Vector) -> None:
        """Take a vector back."""
        vector.known = vector.known.then(self.kept).then(self._cleared)
        vector.flip(self._flipped)
        self._vectors.apply(self._adjoint, vector)
