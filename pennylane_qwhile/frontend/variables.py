"""Classical state that outlives a round, and tables that it can index."""

import uuid
from dataclasses import replace
from math import inf
from numbers import Integral
from typing import Any

import autoray
import numpy as np
import pennylane as qml
from pennylane.ops import MeasurementValue

from ..language import Const, Expr, Var, is_real, op
from .callers import caller, conditions
from .markers import Outcome, Reading, Update, UpdateSpec
from .overflow import Check, is_whole, overflow_checks
from .recording import emit, refuse_capture
from .values import Value, combine, is_measured, operand


def natural(number: Any, name: str) -> int | None:
    """A limit that a user has given."""
    if number is None:
        return None
    if isinstance(number, np.ndarray) and not number.shape:
        number = number.item()
    if isinstance(number, bool) or not isinstance(number, Integral) or int(number) < 0:
        raise ValueError(f"{name} must be None or a whole number from 0 up, not {number!r}.")
    return int(number)


def incremented(var: Var, limit: int | None) -> Expr:
    """A count's next value."""
    return var + 1 if limit is None else op("min", var + 1, limit)


class Counter(Value):
    """A classical count that starts at 0. It is a measurement value.

    Make it inside the QNode. One that is made inside a loop starts again in every round. An
    expression holds what the count was when the expression was written.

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

    live = True

    def __init__(self, limit: int | None = None) -> None:
        refuse_capture("qw.Counter")
        self._limit, self._var = natural(limit, "The limit of a Counter"), _named("count", False)
        super().__init__([Outcome(self._var, (0, inf if self._limit is None else self._limit))])
        emit([Update(UpdateSpec(self._var, Reading(Const(0)), ""))], self.measurements)

    def increment(self) -> None:
        """Add 1, unless the count has reached its limit."""
        emit([Update(UpdateSpec(self._var, Reading(incremented(self._var, self._limit)), "+1"))])


class Variable(Value):
    """A classical variable that outlives a round. It is a measurement value.

    Make it inside the QNode. One that is made inside a loop starts again in every round. An
    expression holds what the variable was when the expression was written.

    Args:
        initial: A number, which may be trainable, or a measurement value. The variable is real if
            this is, and otherwise an integer. An integer beyond 2**52 is an error.

    Examples:
        >>> @qml.qnode(qml.device("qwhile.qubit"))
        ... def until_two_agree():
        ...     last = qw.Variable(-1)
        ...     @qw.repeat_until
        ...     def toss():
        ...         qml.Hadamard(0)
        ...         m = qml.measure(0, reset=True)
        ...         agree = last == m
        ...         last.set(m)
        ...         return agree
        ...     return qml.expval(toss())
        >>> print(round(until_two_agree(), 6))
        3.0
    """

    live = True

    def __init__(self, initial: Any = 0) -> None:
        refuse_capture("qw.Variable")
        value = operand(initial)
        self._var = _named("variable", is_real(value.reading.expr))
        super().__init__([Outcome(self._var, (0, 0))])
        emit([self._update(value, "")], self.measurements)

    def set(self, value: Any) -> None:
        """Store a number or a measurement value."""
        if any(condition is self for condition, _ in conditions()):
            raise ValueError(
                f"The variable is set at {caller()} inside a qml.cond that tests it, and qml.cond "
                "tests anew for each gate. Write that condition as `variable != 0`."
            )
        emit([self._update(operand(value), "set")])

    def _update(self, value: Value, word: str) -> Update:
        if not self._var.real:
            way_out = "Start it as qw.Variable(0.0), or round with `// 1`."
            value = _integer(value, f"The value of the integer variable at {caller()}", way_out)
        self.measurements[0].assigned.append(value)
        return Update(UpdateSpec(self._var, value.reading, word, f"the assignment at {caller()}"))


for _class in (Counter, Variable):
    autoray.register_backend(_class, "numpy")


def _named(kind: str, real: bool) -> Var:
    return Var(f"{kind}:{uuid.uuid4()}", real)


def _checked(value: Value, *checks: Check, expr: Expr | None = None) -> Value:
    reading = value.reading
    reading = replace(reading, expr=expr or reading.expr, checks=(*reading.checks, *checks))
    return Value(value.measurements, reading)


def _integer(value: Value, what: str, way_out: str) -> Value:
    expr = value.reading.expr
    if not is_whole(expr):
        trained = " It depends on a trainable number." * bool(value.reading.numbers)
        raise TypeError(f"{what} is real, but must be an integer.{trained} {way_out}")
    value = _checked(value, *overflow_checks(expr, value.measurements))
    if not is_real(expr):
        return value
    whole = op("floor", expr)  # a power, whose exponent may turn out negative
    return _checked(value, (op("!=", whole, expr), f"{what} is not whole. {way_out}"), expr=whole)


def lookup(table: Any, index: Any) -> MeasurementValue:
    """The entry of an array at a measurement value, or at a tuple of them.

    Args:
        table: An array or a nested list of real numbers, which may be trainable.
        index: An integer measurement value or number for each axis of the table. Negative ones
            do not count from the end: an index out of range is an error that names this line.

    Returns:
        The entry, as a measurement value.

    Examples:
        >>> @qml.qnode(qml.device("qwhile.qubit"))
        ... def corrected(angles):
        ...     qml.Hadamard(0)
        ...     qml.RX(qw.lookup(angles, qml.measure(0)), 1)
        ...     return qml.expval(qml.Z(1))
        >>> print(qml.grad(corrected)(qml.numpy.array([np.pi / 2, np.pi / 6])).round(6))
        [-0.5  -0.25]
    """
    refuse_capture("qw.lookup")
    indices, name = index if isinstance(index, tuple) else (index,), f"qw.lookup at {caller()}"
    shape = _shape(table)
    if len(shape) != len(indices) or not all(shape):
        raise ValueError(
            f"The table of {name} has the shape {shape}, but there are {len(indices)} indices. "
            "Give one index for each axis, as a tuple, and at least one entry."
        )
    position: Any = 0
    for size, given in zip(shape, indices, strict=True):
        value = _integer(operand(given), f"An index of {name}", "Round it with `// 1`.")
        k = value.reading.expr
        outside = op("or", op("<", k, 0), op(">=", k, size))
        message = f"An index of {name} is out of range: it must lie between 0 and {size - 1}."
        if outside == Const(1):
            raise IndexError(message)
        position = position * size + _checked(value, (outside, message))
    return combine("lookup", position, *_entries(table, len(shape)))


def _shape(table: Any) -> tuple[int, ...]:
    if not isinstance(table, list | tuple):
        return () if is_measured(table) else tuple(qml.math.shape(table))
    shapes = set(map(_shape, table))
    if len(shapes) > 1:
        raise ValueError(f"The rows of the table of qw.lookup at {caller()} differ in length.")
    return (len(table), *next(iter(shapes), ()))


def _entries(table: Any, axes: int) -> list[Any]:
    return [x for k in range(len(table)) for x in _entries(table[k], axes - 1)] if axes else [table]
