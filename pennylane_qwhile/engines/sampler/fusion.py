"""Multiplying neighbouring gates together, where one pass over the state is cheaper than two."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from math import isfinite
from typing import Any, NamedTuple

import numpy as np

from ...language import Gate, Matrix, evaluate
from .operators import Operator

_LOOKBACK = 6  # how many groups a gate tries to join


class Group(NamedTuple):
    """Gates that act as one matrix, and what that matrix looks like at any angles."""

    gates: tuple[Gate, ...]
    qubits: frozenset[int]
    mixed: frozenset[int]  # the qubits in which it may not be diagonal
    terms: int  # a bound on the nonzero entries of a row
    real: bool

    def then(self, other: Group) -> Group:
        """This group followed by another."""
        mixed = self.mixed | other.mixed
        terms = min(self.terms * other.terms, 1 << len(mixed))
        real = self.real and other.real
        return Group(self.gates + other.gates, self.qubits | other.qubits, mixed, terms, real)


def fuse(gates: Sequence[Gate], width: int, traffic: float | None = None) -> list[Group]:
    """Groups that do what the gates do, on a state of `width` qubits.

    `traffic` is the cost of moving a block's data, where it does not come from main memory.
    """
    cost = partial(_cost, width=width, traffic=traffic or (5 if width < 16 else 10))
    # An uncontrolled gate on no qubits is a global phase.
    groups = [_single(gate) for gate in gates if gate.qubits]
    if len(groups) < 2:
        return groups
    # Gates that share qubits come first, since they often merge at no cost at all.
    groups = _sweep(groups, width, cost, backwards=False, lookback=0)
    groups = _sweep(groups[::-1], width, cost, backwards=True, lookback=0)[::-1]
    return _sweep(groups, width, cost, backwards=False, lookback=_LOOKBACK)


def _single(gate: Gate) -> Group:
    diagonal, terms, real = _shape(gate.operator, gate.angle is not None)
    mixed = frozenset(() if diagonal else gate.targets)
    return Group((gate,), frozenset(gate.qubits), mixed, terms, real)


def _shape(operator: Matrix, rotation: bool) -> tuple[bool, int, bool]:
    size = len(operator.array)
    return _small_shape(operator, rotation) if size <= 32 else (False, size, False)


@lru_cache(maxsize=256)
def _small_shape(operator: Matrix, rotation: bool) -> tuple[bool, int, bool]:
    """Whether the gate is diagonal, its most entries in a row, and whether it is real."""
    matrix = operator.array
    if rotation:
        eigenvalues, eigenvectors = operator.spectrum
        # A phase of at most 1 shows the generator's shape in any unit, and never makes a full turn.
        phases = eigenvalues / (abs(eigenvalues).max() or 1)
        matrix = (eigenvectors * np.exp(-1j * phases)) @ eigenvectors.conj().T
    nonzero = abs(matrix) > 1e-12
    diagonal = operator.is_diagonal if rotation else nonzero.sum() == nonzero.trace()
    return bool(diagonal), int(nonzero.sum(axis=1).max()), bool(abs(matrix.imag).max() < 1e-12)


def _cost(group: Group, width: int, traffic: float) -> float:
    """Processor cycles for each block of the state: starting, moving the data, and the terms."""
    start = 100 / 2 ** max(width - 3, 2)
    share = 2.0 ** -len(group.gates[0].controls) if len(group.gates) == 1 else 1
    return start + share * (traffic + group.terms * (1 if group.real else 2))


def _sweep(
    groups: list[Group], width: int, cost: Callable[[Group], float], backwards: bool, lookback: int
) -> list[Group]:
    """Move each group back to the last one that shares a qubit, or to one of the latest few."""
    result: list[Group] = []
    last: dict[int, int] = {}
    max_qubits = 4 if width < 14 else 5  # beyond this, building the matrix costs too much
    for group in groups:
        barrier = max(last.get(q, -1) for q in group.qubits)
        best, place, joined = 0.0, len(result), group
        for i in (barrier, *range(max(barrier + 1, len(result) - lookback), len(result))):
            if i < 0 or len(result[i].qubits | group.qubits) > max_qubits:
                continue
            both = group.then(result[i]) if backwards else result[i].then(group)
            saving = cost(result[i]) + cost(group) - cost(both)
            if saving > best:
                best, place, joined = saving, i, both
        result[place : place + 1] = [joined]
        last.update(dict.fromkeys(group.qubits, place))
    return result


class FusedGate:
    """A group on the qubits' places in the state. It remembers its latest operator."""

    def __init__(self, group: Group, masks: Mapping[int, int]) -> None:
        self._gates, self._qubits, self._masks = group.gates, sorted(group.qubits), masks
        self._mixed = group.mixed
        self._angles = [gate.angle for gate in group.gates if gate.angle is not None]
        self._latest: tuple[list[float], Operator] | None = None

    def __call__(self, values: Sequence[float]) -> Operator:
        """The operator at these parameter values."""
        angles, latest = [evaluate(x, values) for x in self._angles], self._latest
        if latest is None or latest[0] != angles:
            if not all(map(isfinite, angles)):
                raise ValueError("An angle is not finite.")
            latest = self._latest = angles, Operator(*self.matrix(values))
        return latest[1]

    def matrix(self, values: Sequence[float]) -> tuple[Any, ...]:
        """The product, the masks of its qubits, and those of its controls with their bits."""
        gate, masks = self._gates[0], self._masks
        if len(self._gates) == 1:
            controls = [(masks[q], bit) for q, bit in gate.controls]
            return gate.unitary(values), tuple(masks[q] for q in gate.targets), controls
        product = self._embedded(gate, gate.unitary(values))
        for gate in self._gates[1:]:
            product = self._embedded(gate, gate.unitary(values)) @ product
        return product, tuple(masks[q] for q in self._qubits), ()

    def generators(self, values: Sequence[float]) -> Iterator[tuple[Gate, np.ndarray]]:
        """Each rotation, with the generator that it would have if it stood after all the others."""
        if len(self._gates) == 1:
            yield self._gates[0], self._gates[0].operator.array
            return
        later = np.eye(1 << len(self._qubits))
        for gate in reversed(self._gates):
            if gate.angle is not None:
                yield gate, later @ self._embedded(gate, gate.operator.array, 0) @ later.conj().T
            later = later @ self._embedded(gate, gate.unitary(values))

    def pattern(self) -> np.ndarray:
        """Ones wherever those generators can have an entry."""
        if len(self._gates) == 1:
            return (self._gates[0].operator.array != 0) + 0j
        states = np.arange(1 << len(self._qubits))
        diagonal = sum(1 << k for k, q in enumerate(reversed(self._qubits)) if q not in self._mixed)
        return ((states[:, None] ^ states) & diagonal == 0) + 0j

    def _embedded(self, gate: Gate, matrix: np.ndarray, elsewhere: int = 1) -> np.ndarray:
        place = self._qubits.index
        controls = tuple((place(q), bit) for q, bit in gate.controls)
        entries = _embedding(len(self._qubits), tuple(map(place, gate.targets)), controls)
        return np.concatenate([matrix.ravel(), _ONE_AND_ZERO * elsewhere]).take(entries)


_ONE_AND_ZERO = np.array([1, 0], complex)


@lru_cache(maxsize=1024)
def _embedding(
    width: int, targets: tuple[int, ...], controls: tuple[tuple[int, int], ...]
) -> np.ndarray:
    """Each entry of the wider matrix, as an index into the gate's entries followed by 1 and 0."""
    states = np.arange(1 << width)
    local, rest, active = np.zeros_like(states), states, np.ones(len(states), bool)
    for q in targets:
        local = 2 * local + (states >> (width - 1 - q) & 1)
        rest = rest & ~(1 << (width - 1 - q))
    for q, bit in controls:
        active &= states >> (width - 1 - q) & 1 == bit
    inside = active[:, None] & (rest[:, None] == rest)
    outside = np.where(states[:, None] == states, -2, -1)
    return np.where(inside, (local[:, None] << len(targets)) + local, outside)
