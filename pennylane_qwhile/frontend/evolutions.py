"""`qml.evolve` and `qml.exp` as gates with one angle and a constant generator."""

from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Adjoint, Controlled, Evolution, Exp

from ..language import Matrix
from . import arrays
from .operators import Evolve
from .values import Imaginary, as_value, is_measured

MAX_DENSE_WIRES = 12


def frozen_evolution(op: Operator) -> Operator:
    """Turn an exponential into `Evolve`, also under controls and adjoints; leave the rest.

    `qml.evolve` keeps its Hamiltonian's coefficients out of its `data`, so a gradient would pass
    them over in silence. Here they are checked to be constants.
    """
    if isinstance(op, Controlled | Adjoint):
        base = frozen_evolution(op.base)
        return op if base is op.base else rewrapped(op, base)
    if not isinstance(op, Exp):
        return op
    for coefficient in op.base.data:
        arrays.constant(coefficient, f"A coefficient of the Hamiltonian in `{op.name}`")
    angle = op.data[0] if isinstance(op, Evolution) else _angle(op)
    if angle is None or not op.wires:
        return op
    if len(words := op.base.pauli_rep or {}) == 1:
        [(word, coefficient)] = words.items()
        if word and not qml.math.imag(coefficient):
            scale = 2 * float(qml.math.real(coefficient))
            return qml.PauliRot(scale * angle, "".join(word.values()), list(word))
    if len(op.wires) > MAX_DENSE_WIRES:
        return op
    matrix = qml.math.unwrap([qml.matrix(op.base, wire_order=op.wires)])[0]
    hamiltonian = arrays.hermitian(matrix, len(op.wires), f"The generator of `{op.name}`")
    return Evolve(angle, Matrix(hamiltonian), op.wires)


def _angle(op: Exp) -> Any:
    """The t of exp(-i t H), where the coefficient is known to be imaginary."""
    if is_measured(op.coeff):
        return -value.factor if isinstance(value := as_value(op.coeff), Imaginary) else None
    if qml.math.is_abstract(op.coeff) or qml.math.any(qml.math.real(op.coeff) != 0):
        return None
    return -qml.math.imag(op.coeff)


def rewrapped(op: Controlled | Adjoint, base: Operator) -> Operator:
    """The same controls, or the adjoint, around another operator."""
    if isinstance(op, Adjoint):
        return Adjoint(base)
    return Controlled(base, op.control_wires, op.control_values)
