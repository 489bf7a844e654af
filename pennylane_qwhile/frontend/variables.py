"""Classical state that outlives a round, and tables that it can index."""

from collections.abc import Sequence
from functools import partial
from math import inf
from numbers import Integral
from typing import TypeAlias

import numpy as np
import pennylane as qml
from pennylane.ops import MeasurementValue
from pennylane.typing import TensorLike

from ..language import Const, is_real, op
from ..language.editing import incremented
from .compat.cond import cond_that_asks
from .compat.stack import user_line
from .refusals import refuse_capture
from .tracing.expressions import Check, Traced, TracedVar, apply
from .tracing.markers import Outcome, Update, UpdateSpec
from .tracing.overflow import integer
from .tracing.queues import active_recording, queue_all
from .tracing.values import Value, computed, is_measured, operand

Scalar: TypeAlias = float | TensorLike | MeasurementValue


def natural(number: object, name: str) -> int | None:
    """A limit that a user has given."""
    if number is None:
        return None
    if isinstance(number, np.ndarray) and not number.shape:
        number = number.item()
    if isinstance(number, bool) or not isinstance(number, Integral) or int(number) < 0:
        raise ValueError(f"{name} must be None or a whole number from 0 up, not {number!r}.")
    return int(number)


class _Mutable(Value):
    """A measurement value that assignments change."""

    live = True

    def __init__(self, var: TracedVar) -> None:
        self._var = var
        super().__init__([Outcome(var)])

    def _assign(self, value: Traced, word: str, where: str = "", is_first: bool = False) -> None:
        active_recording()  # a branch of qml.cond must start before the assignment's own time
        update = Update(UpdateSpec(self._var, value, word, where))
        queue_all([update], self.measurements if is_first else ())

    def __invert__(self) -> Value:
        """`qml.cond` negates its condition only after both branches, which may have set it."""
        if (cond := cond_that_asks()) is None or (recording := active_recording()) is None:
            return super().__invert__()
        return computed(partial(apply, "not"), self.snapshot(recording.cond_times.get(cond)))


class Counter(_Mutable):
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

    def __init__(self, limit: int | None = None) -> None:
        refuse_capture("qw.Counter")
        self._limit = natural(limit, "The limit of a Counter")
        super().__init__(TracedVar.new("counter", (0, inf if self._limit is None else self._limit)))
        self._assign(Traced.of(0), "", is_first=True)

    def increment(self) -> None:
        """Add 1, unless the count has reached its limit."""
        self._assign(Traced(incremented(self._var, self._limit), "int"), "+1")


class Variable(_Mutable):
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

    def __init__(self, initial: Scalar = 0) -> None:
        refuse_capture("qw.Variable")
        value = operand(initial, "qw.Variable").traced
        super().__init__(TracedVar.new("variable", (0, 0), is_real(value.expr)))
        self._store(value, is_first=True)

    def set(self, value: Scalar) -> None:
        """Store a number or a measurement value."""
        self._store(operand(value, "Variable.set").traced)

    def _store(self, value: Traced, is_first: bool = False) -> None:
        line = user_line()
        if not self._var.real:
            way_out = "Start it as qw.Variable(0.0), or round with `// 1`."
            value = integer(value, f"The value of the integer variable at {line}", way_out)
        self._var.assigned.append(value.expr)
        self._assign(value, "" if is_first else "set", f"the assignment at {line}", is_first)


def lookup(table: TensorLike, index: Scalar | tuple[Scalar, ...]) -> MeasurementValue:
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
    active_recording()  # which keeps compile passes off a gate that gets the entry as its angle
    indices, name = index if isinstance(index, tuple) else (index,), f"qw.lookup at {user_line()}"
    shape = _shape(table)
    if len(shape) != len(indices) or not all(shape):
        raise ValueError(
            f"The table of {name} has the shape {shape}, but there are {len(indices)} indices. "
            "Give one index for each axis, as a tuple, and at least one entry."
        )
    position = computed(partial(_position, name, shape), *indices)
    return computed(partial(apply, "lookup"), position, *_entries(table, len(shape)))


def _position(name: str, shape: Sequence[int], *indices: Traced) -> Traced:
    """The index into the flattened table."""
    position = Traced.of(0)
    for size, given in zip(shape, indices, strict=True):
        index = integer(given, f"An index of {name}", "Round it with `// 1`.")
        outside = op("or", op("<", index.expr, 0), op(">=", index.expr, size))
        message = f"An index of {name} is out of range: it must lie between 0 and {size - 1}."
        if outside == Const(1):
            raise IndexError(message)
        position = apply("+", apply("*", position, size), index.checked([Check(outside, message)]))
    return position


def _shape(table: TensorLike) -> tuple[int, ...]:
    if not isinstance(table, list | tuple):
        return () if is_measured(table) else tuple(qml.math.shape(table))
    shapes = set(map(_shape, table))
    if len(shapes) > 1:
        raise ValueError(f"The rows of the table of qw.lookup at {user_line()} differ in length.")
    return (len(table), *next(iter(shapes), ()))


def _entries(table: TensorLike, axes: int) -> list[Scalar]:
    return [x for k in range(len(table)) for x in _entries(table[k], axes - 1)] if axes else [table]
