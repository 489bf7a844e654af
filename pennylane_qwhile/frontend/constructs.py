"""What users call inside a QNode: loops, branches, measurements, resets and counters."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial, wraps
from math import inf
from numbers import Integral
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops import MeasurementValue
from pennylane.queuing import QueuingManager
from pennylane.wires import Wires

from ..language import Matrix, Var, variables_in
from . import arrays
from .blocks import Loop, LoopSpec, Section, Switch
from .operators import Count, CountSpec, Measurement, MeasurementSpec, ResetWires
from .recording import Recorder, announce, caller, enclosing, refuse_capture, some_wire
from .values import Outcome, Reading, Value, as_value, clock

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
    limit, where = _natural(max_iterations, "max_iterations"), caller()

    def decorator(body: QuantumFunction) -> Callable[..., MeasurementValue]:
        @wraps(body)
        def loop(*args: Any, **kwargs: Any) -> MeasurementValue:
            recorder = Recorder("qw.while_loop", where)
            before, condition = recorder.condition("guard", guard)
            inside = recorder.record(body, *args, **kwargs)[0]
            if not before:
                _check_not_rebound(recorder, guard, condition)
            return _loop(recorder, (before, inside), condition, False, limit)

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
    limit, where = _natural(max_iterations, "max_iterations"), caller()
    if body is None:
        return partial(repeat_until, max_iterations=limit)
    if not callable(body):
        raise TypeError(f"qw.repeat_until takes a function, not {body!r}. Pass it uncalled.")

    @wraps(body)
    def loop(*args: Any, **kwargs: Any) -> MeasurementValue:
        recorder = Recorder("qw.repeat_until", where)
        inside, condition = recorder.condition("body", body, *args, **kwargs)
        return _loop(recorder, ((), inside), condition, True, limit)

    return loop


def _loop(
    recorder: Recorder,
    sections: tuple[Section, Section],
    condition: Reading,
    until: bool,
    limit: int | None,
) -> Value:
    rounds = Outcome(bounds=(0, inf if limit is None else limit))
    loop = Loop(sections, LoopSpec(condition, until, Var(rounds.meas_uid), limit, recorder.where))
    recorder.finish(loop.wires, rounds)
    return Value([rounds])


def _check_not_rebound(recorder: Recorder, guard: QuantumFunction, condition: Reading) -> None:
    """Catch `m = qml.measure(...)` in the body of a loop whose guard reads the earlier `m`."""
    again = recorder.condition("guard", guard)[1]
    if variables_in(again.expr) != variables_in(condition.expr):
        raise ValueError(
            f"The body of {recorder.name} rebinds a Python variable that its guard reads. The "
            "body is recorded once, so the guard would keep the old outcome. Measure inside the "
            "guard, or use qw.repeat_until."
        )


def _natural(number: Any, name: str) -> int | None:
    if number is None:
        return None
    if isinstance(number, np.ndarray) and not number.shape:
        number = number.item()
    if isinstance(number, bool) or not isinstance(number, Integral) or int(number) < 0:
        raise ValueError(f"{name} must be None or a whole number from 0 up, not {number!r}.")
    return int(number)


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
    recorder = Recorder("qw.switch", caller())
    if not isinstance(value, MeasurementValue):
        raise TypeError(
            f"The value of {recorder.name} must be a measurement value, not {value!r}. Use a "
            "Python `if` for values that are known in advance."
        )
    if not isinstance(branches, Mapping):
        raise TypeError(f"The branches of {recorder.name} must be a dict such as {{0: f, 1: g}}.")
    conditions = tuple((as_value(value) == key).reading for key in branches)
    functions = [*branches.values(), (lambda: None) if default is None else default]
    recorder.finish(Switch([recorder.record(f)[0] for f in functions], conditions).wires)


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
    outcome = Outcome(bounds=(0, len(matrices) - 1))
    Measurement(wires, MeasurementSpec(Var(outcome.meas_uid), tuple(map(Matrix, matrices))))
    announce(wires, [outcome])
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


class Counter(Value):
    """A classical count that starts at 0. It is a measurement value.

    Make it inside the QNode. One that is made inside a loop starts again in every round.

    Args:
        limit: The count stays at this value once it has reached it.

    Examples:
        >>> @qml.qnode(qml.device("qwhile.qubit"))
        ... def capped():
        ...     failures = qw.Counter(limit=2)
        ...     @qw.repeat_until
        ...     def toss():
        ...         qml.Hadamard(0)
        ...         heads = qml.measure(0, reset=True)
        ...         qml.cond(heads == 0, failures.increment)()
        ...         return heads
        ...     toss()
        ...     return qml.probs(op=failures)
        >>> print(capped().round(6))
        [0.5  0.25 0.25]
    """

    counts_live = True

    def __init__(self, limit: int | None = None) -> None:
        refuse_capture("qw.Counter")
        self._limit = _natural(limit, "The limit of a Counter")
        super().__init__([Outcome(bounds=(0, inf if self._limit is None else self._limit))])
        if enclosing():
            self._step(restart=True)

    def increment(self) -> None:
        """Add 1, unless the count has reached its limit."""
        self._step(restart=False)

    def _step(self, restart: bool) -> None:
        wires = [] if enclosing() else some_wire()
        var = Var(self.measurements[0].meas_uid)
        Count(wires, CountSpec(var, self._limit, next(clock), restart))
        announce(wires, self.measurements)
