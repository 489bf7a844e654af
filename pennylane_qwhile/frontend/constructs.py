"""What users call inside a QNode: loops, branches, measurements and resets."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from functools import partial, wraps
from math import inf
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import MeasurementValue
from pennylane.queuing import QueuingManager
from pennylane.wires import Wires

from ..language import Matrix, Var
from . import arrays
from .blocks import LoopSpec, SwitchSpec
from .callers import caller, fourier_method
from .expansion import hidden_numbers
from .markers import Link, Outcome
from .operators import Measurement, MeasurementSpec, ResetWires
from .recording import Recorded, condition_of, emit, emit_block, record, refuse_capture
from .rounds import Watch
from .values import Value, operand
from .variables import natural

QuantumFunction = Callable[..., Any]


def while_loop(
    guard: Callable[[], MeasurementValue], max_iterations: int | None = None
) -> Callable[[QuantumFunction], Callable[..., MeasurementValue]]:
    """Decorate a quantum function so that calling it repeats it while `guard()` is true.

    This is the paper's `while M[q] = 1 do P od`, with any measurement value as the guard.

    Args:
        guard: A quantum function without arguments that returns a measurement value. It runs
            before every round.
        max_iterations: Leave after this many rounds, without running the guard again. The count
            equals `max_iterations` exactly when the loop gave up.

    Returns:
        A decorator. The decorated function passes its arguments to the body, and returns the
        number of rounds as a measurement value.

    Examples:
        >>> @qml.qnode(qml.device("qwhile.qubit"))
        ... def mean_rounds(theta):
        ...     @qw.while_loop(lambda: qml.measure(0) == 0)
        ...     def flip():
        ...         qml.RY(theta, 0)
        ...     return qml.expval(flip())
        >>> print(round(mean_rounds(np.pi / 3), 6))
        4.0
    """
    limit, where = natural(max_iterations, "max_iterations"), caller()

    def decorator(body: QuantumFunction) -> Callable[..., MeasurementValue]:
        @wraps(body)
        def loop(*args: Any, **kwargs: Any) -> MeasurementValue:
            return _loop("qw.while_loop", where, limit, guard, body, args, kwargs)

        return loop

    return decorator


def repeat_until(body: QuantumFunction | None = None, *, max_iterations: int | None = None) -> Any:
    """Decorate a quantum function so that calling it repeats it until it returns a true value.

    Args:
        body: A quantum function that returns a measurement value.
        max_iterations: Give up after this many attempts. Keep the body's last outcome to tell
            whether the last attempt succeeded.

    Returns:
        A function that passes its arguments to the body, and returns the number of attempts as a
        measurement value. Without `body`, a decorator.

    Examples:
        >>> @qml.qnode(qml.device("qwhile.qubit"))
        ... def attempts():
        ...     @qw.repeat_until(max_iterations=3)
        ...     def toss():
        ...         qml.Hadamard(0)
        ...         return qml.measure(0, reset=True)
        ...     return qml.probs(op=toss())
        >>> print(attempts().round(6))
        [0.   0.5  0.25 0.25]
    """
    limit, where = natural(max_iterations, "max_iterations"), caller()
    if body is None:
        return partial(repeat_until, max_iterations=limit)
    if not callable(body):
        raise TypeError(f"qw.repeat_until takes a function, not {body!r}. Pass it uncalled.")

    @wraps(body)
    def loop(*args: Any, **kwargs: Any) -> MeasurementValue:
        return _loop("qw.repeat_until", where, limit, None, body, args, kwargs)

    return loop


def _loop(
    name: str,
    where: str,
    limit: int | None,
    guard: QuantumFunction | None,
    body: QuantumFunction,
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
) -> Value:
    """Without a guard, the body's value ends the loop."""
    refuse_capture(name)
    name, rounds = f"the {name} at {where}", _outcome(inf if limit is None else limit)

    def one_round() -> list[Recorded]:
        before = [] if guard is None else [record(name, guard)]
        return [*before, record(name, body, *args, **kwargs)]

    watch = Watch(guard, body, *args, *kwargs.values())
    sections = one_round()
    condition = condition_of(sections[0], "body" if guard is None else "guard", name)
    watch.check(name, sections, one_round)
    _refuse_fourier_methods(sections, where)
    spec = LoopSpec(name, condition, guard is None, rounds.var, limit, where)
    words = ["repeat", "until"] if guard is None else ["while", "do", "end"]
    emit_block(spec, sections, words, rounds)
    return Value([rounds])


def _outcome(largest: float) -> Outcome:
    return Outcome(Var(str(uuid.uuid4())), (0, largest))


def _refuse_fourier_methods(sections: Sequence[Recorded], where: str) -> None:
    if method := fourier_method():
        for op in (op for section in sections for op in section.operators):
            numbers = [*op.data, *(x for x, _ in hidden_numbers([op]).values())]
            if any(map(qml.math.requires_grad, numbers)):
                raise ValueError(
                    f"{method} takes the cost for a finite Fourier series in each angle, but "
                    f"`{op.name}` in the loop at {where} runs any number of times. Use an "
                    "optimizer that needs only the gradient, such as qml.AdamOptimizer."
                )


def switch(
    value: MeasurementValue,
    branches: Mapping[int, QuantumFunction],
    default: QuantumFunction | None = None,
) -> None:
    """Run the branch whose key equals `value`. Unlike with `qml.cond`, a branch may measure.

    Args:
        value: A measurement value.
        branches: Quantum functions without arguments, by value.
        default: What to run for any other value; nothing if left out.

    Examples:
        >>> @qml.qnode(qml.device("qwhile.qubit"))
        ... def corrected():
        ...     qml.Hadamard(0)
        ...     qw.switch(qml.measure(0), {1: lambda: qml.X(0)})
        ...     return qml.expval(qml.Z(0))
        >>> print(round(corrected(), 6))
        1.0
    """
    refuse_capture("qw.switch")
    name = f"the qw.switch at {caller()}"
    if not isinstance(value, MeasurementValue):
        raise TypeError(
            f"The value of {name} must be a measurement value, not {value!r}. Use a "
            "Python `if` for values that are known in advance."
        )
    if not isinstance(branches, Mapping):
        raise TypeError(f"The branches of {name} must be a dict such as {{0: f, 1: g}}.")
    value = operand(value)
    spec = SwitchSpec(name, tuple((value == key).reading for key in branches))
    cases = {f"case {key}": branch for key, branch in branches.items()}
    cases |= {} if default is None else {"else": default}
    if cases:
        emit_block(spec, [record(name, branch) for branch in cases.values()], [*cases, "end"])


def measure(operators: Sequence[Any], wires: Any) -> MeasurementValue:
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
    wires, name = Wires(wires), f"qw.measure at {caller()}"
    if isinstance(operators, Operator) or not len(operators) or not wires:
        raise ValueError(f"{name} needs a list of operators, one for each outcome, and wires.")
    matrices = arrays.complete(
        [_matrix(x, wires, f"Operator {m} of {name}") for m, x in enumerate(operators)],
        f"The operators of {name} are not complete: the sum of M†M must be the identity",
    )
    outcome = _outcome(len(matrices) - 1)
    with QueuingManager.stop_recording():
        measurement = Measurement(wires, MeasurementSpec(outcome.var, tuple(map(Matrix, matrices))))
    emit([measurement, Link()], [outcome])
    return Value([outcome])


def _matrix(operator: Any, wires: Wires, what: str) -> np.ndarray:
    if isinstance(operator, Operator):
        QueuingManager.remove(operator)
        if not wires.contains_wires(operator.wires):
            raise ValueError(f"{what} acts on {operator.wires}, beyond the measured {wires}.")
        with QueuingManager.stop_recording():
            operator = qml.matrix(operator, wire_order=wires)
    return arrays.square(operator, len(wires), what)


def reset(wires: Any, state: Any = None) -> None:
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
    ResetWires(wires, None if state is None else _state(state, len(wires)))


def _state(state: Any, qubits: int) -> Matrix:
    what = f"The state of qw.reset at {caller()}"
    array = arrays.constant(state, what)
    if array.ndim != 1:
        return Matrix(arrays.density_matrix(array, qubits, what))
    norm = np.linalg.norm(array)
    if len(array) != 2**qubits or not abs(norm - 1) <= arrays.TOLERANCE:
        raise ValueError(
            f"{what} must have {2**qubits} entries and norm 1, not {len(array)} and {norm:.6g}."
        )
    return Matrix([array / norm])
