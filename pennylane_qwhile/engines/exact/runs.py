"""A run of gates as one linear map, and the derivatives by its angles."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np

from ...language import Gate, parameters_in
from ..flat import angle_derivatives
from ..tensors import apply, dagger, leading, reduced, sandwich

_FUSED_QUBITS = 5
_DENSE_QUBITS = 6
_LONG_PRODUCT = 64  # so many gates' rounding errors could pass for a probability of 1e-14

Unitary = Callable[[Gate, Sequence[float]], np.ndarray]


class _Fused:
    """Gates on a few qubits, multiplied out."""

    def __init__(
        self, qubits: Iterable[int], gates: list[Gate], values: Sequence[float], unitary: Unitary
    ) -> None:
        self.qubits, self.gates, self.values = sorted(qubits), gates, values
        self.factors = [
            (_controlled(gate, unitary(gate, values), 1), [*map(self.qubits.index, gate.qubits)])
            for gate in gates
        ]
        self.matrix = np.eye(2 ** len(self.qubits), dtype=complex)
        for matrix, where in self.factors:
            self.matrix = apply(matrix, where, self.matrix)
        if len(gates) > _LONG_PRODUCT:  # one step of Newton's iteration makes it unitary again
            self.matrix = (3 * self.matrix - self.matrix @ dagger(self.matrix) @ self.matrix) / 2

    def add_derivatives(self, product: np.ndarray, gradient: np.ndarray) -> None:
        """`product` is rho times the observable, just before these gates and on their qubits."""
        # The derivative at a gate is 2 Im tr(H V product V†), V being all the gates before it.
        pair = np.hstack([product, np.eye(len(product))])
        for gate, (matrix, where) in zip(self.gates, self.factors, strict=True):
            if gate.angle is not None and parameters_in(gate.angle):
                left, before = pair[:, : len(pair)], pair[:, len(pair) :]
                generated = apply(_controlled(gate, gate.operator.array, 0), where, left)
                by_angle = 2 * float(np.vdot(before, generated).imag)
                for index, inner in angle_derivatives(gate, self.values):
                    gradient[index] += by_angle * inner
            pair = apply(matrix, where, pair)


def _controlled(gate: Gate, matrix: np.ndarray, elsewhere: int) -> np.ndarray:
    if not gate.controls:
        return matrix
    size = len(matrix)
    start = size * sum(bit << i for i, (_, bit) in enumerate(reversed(gate.controls)))
    result = elsewhere * np.eye(size << len(gate.controls), dtype=np.result_type(matrix, complex))
    result[start : start + size, start : start + size] = matrix
    return result


def _groups(gates: Sequence[Gate], n: int) -> list[tuple[set[int], list[Gate]]]:
    if n <= _DENSE_QUBITS:
        return [(set(range(n)), list(gates))]
    groups: list[tuple[set[int], list[Gate]]] = []
    for gate in gates:
        qubits = set(gate.qubits)
        last = max((i for i, group in enumerate(groups) if group[0] & qubits), default=0)
        for used, members in groups[last:]:
            if len(used | qubits) <= max(_FUSED_QUBITS, len(used)):
                used |= qubits
                members.append(gate)
                break
        else:
            groups.append((qubits, [gate]))
    return groups


class Run:
    """Gates that follow one another, at given parameter values."""

    def __init__(
        self,
        gates: Sequence[Gate],
        values: Sequence[float],
        n: int,
        unitary: Unitary = Gate.unitary,
    ) -> None:
        self.n, self.parts = n, [_Fused(*group, values, unitary) for group in _groups(gates, n)]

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
        if self.n <= _DENSE_QUBITS:
            matrix = self.parts[0].matrix
        elif len(self.parts) > 2 ** (self.n - 7):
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
        if self._dense:
            return self._dense[0] @ rho @ self._dense[1]
        return self.times(dagger(self.times(rho)))

    def backward(self, observable: np.ndarray) -> np.ndarray:
        if self._dense:
            return self._dense[1] @ observable @ self._dense[0]
        return self.inverse_times(dagger(self.inverse_times(observable)))

    def kraus(self, x: np.ndarray) -> Iterable[np.ndarray]:
        return [self.times(x)]

    def add_derivatives(self, product: np.ndarray, gradient: np.ndarray) -> None:
        """Add to the gradient, given rho times the observable just before the run."""
        twist = (product - dagger(product)) / 2j  # only this Hermitian part counts
        for part in self.parts:
            part.add_derivatives(1j * reduced(twist, part.qubits), gradient)
            if part is not self.parts[-1]:
                twist = sandwich(part.matrix, part.qubits, twist)

    def add_pure_derivatives(self, pair: np.ndarray, gradient: np.ndarray) -> None:
        """The same for a pure state. The columns are it, and the observable applied to it."""
        for part in self.parts:
            state, image = (leading(column, part.qubits) for column in pair.T)
            part.add_derivatives(state @ dagger(image), gradient)
            pair = apply(part.matrix, part.qubits, pair)
