"""Gates whose angles are measurement values, and exponentials as gates with one angle."""

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import Adjoint, Conditional, Controlled, Evolution, Exp
from pennylane.queuing import QueuingManager
from pennylane.typing import TensorLike

from ...language import Matrix
from .. import arrays
from ..compat.operators import bound
from ..operators import Evolve
from .constructs import Construct
from .values import as_value, holds_values, is_measured

MAX_DENSE_WIRES = 12  # a matrix on more takes over a gigabyte
# These hide nothing and hold no other operator, so most passes can skip them.
COMMON_GATES = {qml.RX, qml.RY, qml.RZ, qml.X, qml.Y, qml.Z, qml.H, qml.CNOT, qml.CZ}


def has_computed_angle(op: object) -> bool:
    """Whether it is an operator of PennyLane's with a measurement value among its parameters."""
    return not isinstance(op, Construct) and any(map(holds_values, getattr(op, "data", ())))


def with_our_values(op: Operator) -> Operator:
    """The gate with our values for PennyLane's own, which it can't negate, hash or compare."""
    if not has_computed_angle(op):
        return op
    with QueuingManager.stop_recording():
        if isinstance(op, Conditional):
            return Conditional(op.meas_val, with_our_values(op.base))
        op = frozen_evolution(op)  # PennyLane can't give an evolution new parameters
    return bound(op, list(map(_with_our_values, op.data)))


def _with_our_values(parameter: TensorLike) -> TensorLike:
    if is_measured(parameter):
        return as_value(parameter)
    if not (isinstance(parameter, np.ndarray) and holds_values(parameter)):
        return parameter
    return np.frompyfunc(_with_our_values, 1, 1)(np.asarray(parameter)).view(_Angles)


class _Angles(np.ndarray):
    """A template's array of angles. `angles[..., 0]` gives the angle, not an array around it."""

    def __getitem__(self, index: TensorLike) -> TensorLike:
        part = super().__getitem__(index)
        return part.item() if isinstance(part, np.ndarray) and not part.shape else part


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


def _angle(op: Exp) -> TensorLike | None:
    """The t of exp(-i t H), where the coefficient is known to be imaginary."""
    if is_measured(op.coeff):
        value = as_value(op.coeff)
        return -value.imag if value.traced.kind == "imaginary" else None
    if qml.math.is_abstract(op.coeff) or qml.math.any(qml.math.real(op.coeff) != 0):
        return None
    return -qml.math.imag(op.coeff)


def rewrapped(op: Controlled | Adjoint, base: Operator) -> Operator:
    """The same controls, or the adjoint, around another operator."""
    if isinstance(op, Adjoint):
        return Adjoint(base)
    return Controlled(base, op.control_wires, list(op.control_values))
