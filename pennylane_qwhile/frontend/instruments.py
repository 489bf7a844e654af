"""General measurements and resets: the paper's statements that are not unitary."""

from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import MeasurementValue
from pennylane.queuing import QueuingManager
from pennylane.typing import TensorLike
from pennylane.wires import Wires, WiresLike

from ..language import Matrix
from . import arrays
from .compat.stack import user_line
from .refusals import refuse_capture
from .tracing.constructs import Measurement, MeasurementSpec, ResetWires
from .tracing.expressions import TracedVar
from .tracing.markers import Link, Outcome
from .tracing.queues import queue_all
from .tracing.values import Value


def measure(operators: Sequence[TensorLike | Operator], wires: WiresLike) -> MeasurementValue:
    """Make the measurement {M_m}: outcome m takes rho to M_m rho M_m†, up to normalisation.

    Args:
        operators: Constant matrices of shape `(2**n, 2**n)`, or PennyLane operators, with
            sum M_m† M_m = 1.
        wires: The n wires, the most significant first.

    Returns:
        The outcome m, as a measurement value.

    Examples:
        >>> @qml.qnode(qml.device("qwhile.qubit"))
        ... def parity():
        ...     qml.Hadamard(0)
        ...     qml.Hadamard(1)
        ...     m = qw.measure([np.diag([1, 0, 0, 1]), np.diag([0, 1, 1, 0])], wires=[0, 1])
        ...     return qml.expval(m), qml.expval(qml.X(0) @ qml.X(1))
        >>> print(np.round(parity(), 6))
        [0.5 1. ]
    """
    refuse_capture("qw.measure")
    wires, name = Wires(wires), f"qw.measure at {user_line()}"
    if isinstance(operators, Operator) or not len(operators) or not wires:
        raise ValueError(f"{name} needs a list of operators, one for each outcome, and wires.")
    matrices = arrays.complete(
        [_matrix(x, wires, f"Operator {m} of {name}") for m, x in enumerate(operators)],
        f"The operators of {name} are not complete: the sum of M†M must be the identity",
    )
    outcome = Outcome(TracedVar.new("outcome", (0, len(matrices) - 1)))
    spec = MeasurementSpec(outcome.var, tuple(map(Matrix, matrices)))
    queue_all([Measurement(spec, wires), Link()], [outcome])
    return Value([outcome])


def _matrix(operator: TensorLike | Operator, wires: Wires, what: str) -> np.ndarray:
    if isinstance(operator, Operator):
        QueuingManager.remove(operator)
        if not wires.contains_wires(operator.wires):
            raise ValueError(f"{what} acts on {operator.wires}, beyond the measured {wires}.")
        with QueuingManager.stop_recording():
            operator = qml.matrix(operator, wire_order=wires)
    return arrays.square(operator, len(wires), what)


def reset(wires: WiresLike, state: TensorLike | None = None) -> None:
    """Discard what the wires hold, and set them to zero or to `state`.

    Args:
        wires: The n wires, the most significant first.
        state: A constant state vector of shape `(2**n,)` or density matrix `(2**n, 2**n)`.

    Examples:
        >>> @qml.qnode(qml.device("qwhile.qubit"))
        ... def mixed():
        ...     qml.X(0)
        ...     qw.reset(0, np.diag([0.75, 0.25]))
        ...     return qml.probs(0)
        >>> print(mixed().round(6))
        [0.75 0.25]
    """
    refuse_capture("qw.reset")
    wires = Wires(wires)
    ResetWires(None if state is None else _state(state, len(wires)), wires).queue()


def _state(state: TensorLike, qubits: int) -> Matrix:
    what = f"The state of qw.reset at {user_line()}"
    array = arrays.constant(state, what)
    if array.ndim != 1:
        return Matrix(arrays.density_matrix(array, qubits, what))
    norm = np.linalg.norm(array)
    if len(array) != 2**qubits or not abs(norm - 1) <= arrays.TOLERANCE:
        raise ValueError(
            f"{what} must have {2**qubits} entries and norm 1, not {len(array)} and {norm:.6g}."
        )
    return Matrix([array / norm])
