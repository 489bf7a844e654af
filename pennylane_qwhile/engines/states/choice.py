"""The choice between dense and sparse vectors, from a bound on a program's amplitudes.

The basis states of a trajectory lie in a coset of some subspace of GF(2)^n. A gate that mixes a
qubit adds that qubit to the subspace, a CNOT maps it linearly, and a measurement cuts it down. For
a Clifford circuit with Pauli noise its dimension is close to the truth. A second bound counts the
mixing gates, which suits reversible arithmetic.

The choice is made before any shot runs, and from the program alone. To give up one kind of state
halfway would bias the results against the trajectories that have many amplitudes.
"""

from collections.abc import Iterable
from functools import lru_cache
from itertools import count
from typing import NamedTuple

import numpy as np

from ...language import Block, Gate, If, Matrix, Measure, Program, Reset, Statement, While
from ...language.caching import small_matrix_cache
from ...language.gates import GATES
from ..job import Route
from .sparse.order import qubit_by_qubit

MOST_AMPLITUDES = 2**24  # of a sparse vector; one gate on so many takes up to a second

_FEW_QUBITS = 11  # up to here dense vectors are so quick that the bound doesn't repay its time
_ROUNDS = 8  # a guess at how much more often a statement runs for being in a loop
# Cycles for one amplitude in one statement, roughly; they err against sparse vectors. A dense
# vector has its gates fused, and a sparse one is quick only at those that mix nothing.
_DENSE, _SPARSE_PLAIN, _SPARSE_MIXING, _PER_STATEMENT = 0.5, 4.0, 40.0, 100.0
_MARGIN = 2  # by which sparse vectors must promise to be quicker
_MOST_BITS = 100  # far past any memory; the work on a wider state would overflow a double


class _Support(NamedTuple):
    """The span of `basis`, whose masks have distinct highest bits; and a bound on its log size."""

    basis: tuple[int, ...] = ()
    bits: int = 0

    @property
    def unknown(self) -> int:
        """The mask of the qubits that need not be in a basis state."""
        mask = 0
        for vector in self.basis:
            mask |= vector
        return mask


def _spanned(vectors: Iterable[int], bits: int) -> _Support:
    by_highest: dict[int, int] = {}
    for vector in vectors:
        while vector and (highest := vector.bit_length()) in by_highest:
            vector ^= by_highest[highest]
        if vector:
            by_highest[highest] = vector
    return _Support(tuple(by_highest.values()), min(bits, len(by_highest)))


class _Estimate:
    """Goes through a program, and adds up the work on either kind of state."""

    def __init__(self) -> None:
        self.dense = self.sparse = 0.0
        self.most_bits = 0

    def block(self, block: Block, support: _Support, weight: float) -> _Support:
        """The support after the block, which runs about `weight` times."""
        for statement in block:
            support = self._statement(statement, support, weight)
        return support

    def _statement(self, s: Statement, support: _Support, weight: float) -> _Support:
        if isinstance(s, If):
            return _joined(*(self.block(x, support, weight) for x in (s.then, s.otherwise)))
        if isinstance(s, While):
            return self._loop(s, support, weight)
        if isinstance(s, Gate):
            controls = [q for q, _ in s.controls]
            after, mixes = _after(support, (s.operator,), s.targets, controls, s.angle is not None)
        elif isinstance(s, Measure) and s.operators:
            after, mixes = _after(support, s.operators, s.qubits, [], False)
        elif isinstance(s, Measure | Reset):
            after, mixes = support, False
            for qubit in s.qubits if isinstance(s, Measure) else [s.qubit]:
                after = _measured(after, qubit)
        else:
            return support
        bits = max(support.bits, after.bits)
        self.most_bits = max(self.most_bits, bits)
        if not (isinstance(s, Measure) and s.var is None):  # noise seldom acts
            each = _SPARSE_MIXING if mixes else _SPARSE_PLAIN
            unknown = (support.unknown | after.unknown).bit_count()
            self.sparse += weight * (_PER_STATEMENT + each * 2.0 ** min(bits, _MOST_BITS))
            self.dense += weight * (_PER_STATEMENT + _DENSE * 2.0 ** min(unknown, _MOST_BITS))
        return after

    def _loop(self, loop: While, support: _Support, weight: float) -> _Support:
        """Widen the support at the loop's start until a round adds nothing."""
        for attempt in count():
            earlier = self.dense, self.sparse
            at_test = self.block(loop.guard, support, weight * _ROUNDS)
            wider = _joined(support, self.block(loop.body, at_test, weight * _ROUNDS))
            if (len(wider.basis), wider.bits) == (len(support.basis), support.bits):
                break
            self.dense, self.sparse = earlier
            is_growing = attempt and wider.bits > support.bits
            support = wider._replace(bits=len(wider.basis)) if is_growing else wider
        return at_test


def _joined(first: _Support, second: _Support) -> _Support:
    return _spanned([*first.basis, *second.basis], max(first.bits, second.bits))


def _measured(support: _Support, qubit: int) -> _Support:
    pivot = next((x for x in support.basis if x >> qubit & 1), None)
    if pivot is None:
        return support
    return _spanned((x ^ pivot if x >> qubit & 1 else x for x in support.basis), support.bits)


def _after(
    support: _Support,
    matrices: tuple[Matrix, ...],
    targets: tuple[int, ...],
    controls: list[int],
    rotates: bool,
) -> tuple[_Support, bool]:
    """The support after one of these matrices, and whether they can mix basis states."""
    if not (kinds := _kinds(matrices, rotates) - {"diagonal"}):
        return support, False
    unknown = support.unknown
    live = [q for q in controls if unknown >> q & 1]
    if kinds == {"flip"} and not live:
        return support, False
    if kinds == {"flip"} and len(controls) == len(targets) == 1:
        mapped = (x ^ (x >> controls[0] & 1) << targets[0] for x in support.basis)
        return _spanned(mapped, support.bits), False
    if matrices == (GATES["swap"].matrix,) and not controls:
        a, b = targets
        mapped = (x ^ ((x >> a ^ x >> b) & 1) * (1 << a | 1 << b) for x in support.basis)
        return _spanned(mapped, support.bits), False
    mixes = "mixing" in kinds
    if not (mixes or live or any(unknown >> q & 1 for q in targets)):
        return support, False
    bits = support.bits + len(targets) * mixes
    return _spanned([*support.basis, *(1 << q for q in targets)], bits), mixes


@small_matrix_cache(256)
def _kinds(matrices: tuple[Matrix, ...], rotates: bool) -> frozenset[str]:
    """What each does to basis states: "diagonal", "flip", "permutation" or "mixing"."""

    def kind(matrix: Matrix) -> str:
        if matrix.is_diagonal:
            return "diagonal"
        if rotates or np.count_nonzero(matrix.array, axis=0).max() > 1:
            return "mixing"
        rows, columns = np.nonzero(matrix.array)
        return "flip" if len(set(rows ^ columns)) == 1 else "permutation"

    return frozenset(map(kind, matrices))


@lru_cache(maxsize=64)
def _estimate(program: Program) -> _Estimate:
    estimate = _Estimate()
    estimate.block(qubit_by_qubit(program).body, _Support(), 1.0)
    return estimate


def most_amplitudes(program: Program) -> int:
    """A bound on the length of a sparse state of the program, with any tangent."""
    return 1 << _estimate(program).most_bits


def quicker_route(program: Program) -> Route:
    """The kind of state vector that promises to be the quicker. Dense ones win a close call."""
    if len(program.qubits) <= _FEW_QUBITS:
        return "statevector"
    estimate = _estimate(program)
    fits = 2 * most_amplitudes(program) <= MOST_AMPLITUDES
    return "sparse" if fits and _MARGIN * estimate.sparse < estimate.dense else "statevector"
