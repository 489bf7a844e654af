"""From PennyLane's observables to sums of tensor products."""

from itertools import product
from math import prod

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Prod, SProd, Sum

from ...language import Matrix
from ...language.observables import Basis, Factor, Term, bases_of
from .. import arrays
from ..refusals import TooLargeDeviceError
from ..tracing.angles import MAX_DENSE_WIRES
from .qubits import Qubits

_Terms = list[tuple[complex, tuple[Factor, ...]]]


def require_dense(observable: Operator) -> None:
    """Refuse an observable that is too wide for a dense matrix."""
    if len(observable.wires) > MAX_DENSE_WIRES:
        raise TooLargeDeviceError(
            f"The observable `{observable.name}` must be diagonalised as a whole here, which is "
            f"limited to {MAX_DENSE_WIRES} wires. Take qml.expval of it as a sum of Pauli words."
        )


def eigenbasis(observable: Operator, layout: Qubits) -> tuple[Basis, ...]:
    """The basis in which `qml.probs` lists an observable's outcomes."""
    qubits = layout.of(observable.wires)
    if qml.pauli.is_pauli_word(observable) and len(words := observable.pauli_rep or {}) == 1:
        [word] = words
        letters = (word.get(wire, "Z") for wire in observable.wires)
        return tuple(Basis((q,), letter) for q, letter in zip(qubits, letters, strict=True))
    gates = qml.tape.QuantumScript(observable.diagonalizing_gates())
    if not gates.operations:
        return bases_of(qubits)
    return bases_of(qubits, np.asarray(qml.matrix(gates, wire_order=observable.wires)).conj().T)


def terms(observable: Operator, layout: Qubits) -> tuple[Term, ...]:
    """The observable as a sum of at least one term."""
    try:
        found = _terms(observable, layout)
    except ValueError:  # a sum can be Hermitian though its operands are not
        found = _whole(observable, layout)
    if not all(np.isfinite(c) for c, _ in found):
        raise ValueError(f"The observable `{observable.name}` holds NaN or infinity.")
    scale = max((abs(c) for c, _ in found), default=0.0)
    if any(abs(c.imag) > arrays.TOLERANCE * scale for c, _ in found):
        if observable.pauli_rep is not None:
            raise ValueError(f"The observable `{observable.name}` must be Hermitian.")
        found = _whole(observable, layout)
    return tuple(Term(c.real, factors) for c, factors in found) or (Term(0.0, ()),)


def _terms(observable: Operator, layout: Qubits) -> _Terms:
    if observable.pauli_rep is not None:
        return [
            (complex(c), tuple(Factor(layout.of([wire]), p) for wire, p in word.items()))
            for word, c in observable.pauli_rep.items()
        ]
    if isinstance(observable, Sum):
        return [term for x in observable.operands for term in _terms(x, layout)]
    if isinstance(observable, SProd):
        scalar = complex(observable.scalar)
        return [(scalar * c, factors) for c, factors in _terms(observable.base, layout)]
    if isinstance(observable, Prod) and not observable.has_overlapping_wires:
        return [
            (prod(c for c, _ in each), tuple(f for _, factors in each for f in factors))
            for each in product(*(_terms(x, layout) for x in observable.operands))
        ]
    if isinstance(observable, qml.Projector) and len(observable.data[0]) == len(observable.wires):
        pairs = zip(layout.of(observable.wires), map(int, observable.data[0]), strict=True)
        return [(1, tuple(Factor((q,), (1.0 - bit, bit)) for q, bit in pairs))]
    return _whole(observable, layout)


def _whole(observable: Operator, layout: Qubits) -> _Terms:
    require_dense(observable)
    what, wires = f"The observable `{observable.name}`", observable.wires
    if isinstance(observable, qml.SparseHamiltonian):
        matrix = observable.sparse_matrix().toarray()
    else:
        [matrix] = qml.math.unwrap([qml.matrix(observable, wire_order=wires)])
    matrix = arrays.hermitian(matrix, len(wires), what)
    return [(1, (Factor(layout.of(wires), Matrix(matrix)),))]
