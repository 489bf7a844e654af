"""A run of gates as one linear map, and the derivatives by its angles.

Let rho be the state and O the observable just before the run. The derivative of tr(O rho) by the
angle of a gate exp(-i t H) is 2 Im tr(V† H V rho O), where V is the product of the gates before
it. So one matrix, rho O, gives the derivatives by all angles.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...language import Gate, ParameterValues, parameters_in
from ..flat import angle_derivatives
from ..tensors import apply, dagger, leading, overlap, reduced, sandwich
from .batches import batch_shape, is_broadcast

_DENSE_QUBITS = 6  # on so few qubits, a run is one matrix
_FUSED_QUBITS = 5  # on more, it is a list of matrices on at most so many
_FUSED_BROADCAST_QUBITS = 2  # a matrix that is built for each entry of a batch stays small
_PART_PER_PRODUCT = 2**7  # applying a part costs what a whole product does with so many rows
_LONG_PRODUCT = 64  # so many gates' rounding errors could pass for a probability of 1e-14

Unitary = Callable[[Gate, ParameterValues], np.ndarray]


class _Neighbours(NamedTuple):
    """Gates that are to be multiplied out. All of them are broadcast, or none."""

    qubits: set[int]
    gates: list[Gate]
    broadcast: bool


class _Part:
    """Gates on a few qubits, multiplied out into `matrix`."""

    def __init__(self, members: _Neighbours, values: ParameterValues, unitary: Unitary) -> None:
        self.qubits, self.gates, self.values = sorted(members.qubits), members.gates, values
        self.factors = [
            (_controlled(gate, unitary(gate, values), 1), [*map(self.qubits.index, gate.qubits)])
            for gate in self.gates
        ]
        self.matrix = np.eye(2 ** len(self.qubits), dtype=complex)
        for matrix, where in self.factors:
            self.matrix = apply(matrix, where, self.matrix)
        if len(self.gates) > _LONG_PRODUCT:  # one step of Newton's iteration makes it unitary again
            self.matrix = (3 * self.matrix - self.matrix @ dagger(self.matrix) @ self.matrix) / 2

    def add_derivatives(self, product: np.ndarray, gradient: np.ndarray) -> None:
        """Add to the gradient, given rho O just before these gates and on their qubits."""
        before = np.eye(product.shape[-1], dtype=complex)
        for gate, (matrix, where) in zip(self.gates, self.factors, strict=True):
            if gate.angle is not None and parameters_in(gate.angle):
                generator = _controlled(gate, gate.operator.array, 0)
                moved = dagger(before) @ apply(generator, where, before)
                by_angle = 2 * np.asarray(overlap(moved, product), complex).imag
                for index, inner in angle_derivatives(gate, self.values):
                    gradient[index] += by_angle * inner
            before = apply(matrix, where, before)


def _controlled(gate: Gate, matrix: np.ndarray, elsewhere: int) -> np.ndarray:
    """The matrix under the gate's controls, and `elsewhere` times the identity where one is off."""
    if not gate.controls:
        return matrix
    size = matrix.shape[-1]
    start = size * sum(bit << i for i, (_, bit) in enumerate(reversed(gate.controls)))
    result = elsewhere * np.eye(size << len(gate.controls), dtype=np.result_type(matrix, complex))
    if matrix.ndim > 2:
        result = np.tile(result, (len(matrix), 1, 1))
    result[..., start : start + size, start : start + size] = matrix
    return result


def _grouped(gates: Sequence[Gate], values: ParameterValues, n: int) -> list[_Neighbours]:
    """Put each gate into the first group with room that it can reach without passing its qubits."""
    is_batch = bool(batch_shape(values))
    if n <= _DENSE_QUBITS and not is_batch:
        return [_Neighbours(set(range(n)), list(gates), False)]
    groups: list[_Neighbours] = []
    for gate in gates:
        qubits, broadcast = set(gate.qubits), is_batch and is_broadcast(gate.angle, values)
        room = _FUSED_BROADCAST_QUBITS if broadcast else _FUSED_QUBITS
        last = max((i for i, group in enumerate(groups) if group.qubits & qubits), default=0)
        for group in groups[last:]:
            fits = len(group.qubits | qubits) <= max(room, len(group.qubits))
            if fits and group.broadcast == broadcast:
                group.qubits.update(qubits)
                group.gates.append(gate)
                break
        else:
            groups.append(_Neighbours(qubits, [gate], broadcast))
    return groups


class Run:
    """Gates that follow one another on n qubits, at given parameter values: a `QuantumMap`."""

    def __init__(
        self,
        gates: Sequence[Gate],
        values: ParameterValues,
        n: int,
        unitary: Unitary = Gate.unitary,
    ) -> None:
        self.n = n
        self.parts = [_Part(group, values, unitary) for group in _grouped(gates, values, n)]

    @property
    def gates(self) -> list[Gate]:
        """The gates, in an order that gives the same product."""
        return [gate for part in self.parts for gate in part.gates]

    @property
    def roundings(self) -> int:
        """How many rounding errors can add up in the norm of a state that passes."""
        return sum(min(len(part.gates), _LONG_PRODUCT) for part in self.parts)

    @cached_property
    def _dense(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The whole unitary and its inverse, where they are quicker than the parts."""
        if len(self.parts) == 1 and len(self.parts[0].qubits) == self.n:
            matrix = self.parts[0].matrix
        elif len(self.parts) * _PART_PER_PRODUCT > 2**self.n:
            matrix = self.times(np.eye(2**self.n, dtype=complex))
        else:
            return None
        return matrix, dagger(matrix)

    def times(self, x: np.ndarray) -> np.ndarray:
        """The unitary times x."""
        for part in self.parts:
            x = apply(part.matrix, part.qubits, x)
        return x

    def inverse_times(self, x: np.ndarray) -> np.ndarray:
        """The inverse of the unitary times x."""
        for part in reversed(self.parts):
            x = apply(dagger(part.matrix), part.qubits, x)
        return x

    def forward(self, rho: np.ndarray) -> np.ndarray:
        """U rho U†."""
        if self._dense:
            return self._dense[0] @ rho @ self._dense[1]
        return self.times(dagger(self.times(rho)))

    def backward(self, observable: np.ndarray) -> np.ndarray:
        """U† O U."""
        if self._dense:
            return self._dense[1] @ observable @ self._dense[0]
        return self.inverse_times(dagger(self.inverse_times(observable)))

    def kraus(self, x: np.ndarray) -> Iterable[np.ndarray]:
        """U x, for its one Kraus operator U."""
        return [self.times(x)]

    def add_derivatives(self, product: np.ndarray, gradient: np.ndarray) -> None:
        """Add to the gradient, given rho O just before the run."""
        twist = (product - dagger(product)) / 2j  # only this Hermitian part counts
        for part in self.parts:
            part.add_derivatives(1j * reduced(twist, part.qubits), gradient)
            if part is not self.parts[-1]:
                twist = sandwich(part.matrix, part.qubits, twist)

    def add_pure_derivatives(self, pair: np.ndarray, gradient: np.ndarray) -> None:
        """Add to the gradient, given the two columns psi and O psi just before the run."""
        for part in self.parts:
            state, image = (leading(pair[..., k], part.qubits) for k in (0, 1))
            part.add_derivatives(state @ dagger(image), gradient)
            pair = apply(part.matrix, part.qubits, pair)
