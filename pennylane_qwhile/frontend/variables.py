"""Classical state that outlives a round, and tables that it can index."""

from collections.abc import Mapping
from functools import partial
from math import inf
from numbers import Integral
from typing import TypeAlias

import numpy as np
from pennylane.ops import MeasurementValue
from pennylane.typing import TensorLike

from ..language.editing import incremented
from .compat.cond import cond_that_asks
from .compat.stack import user_line
from .refusals import refuse_capture
from .tracing.elements import Elements, holds_reals, replaced, taken
from .tracing.expressions import Traced, TracedVar, apply
from .tracing.markers import Outcome, Update, UpdateSpec
from .tracing.overflow import integer
from .tracing.queues import active_recording, queue_all
from .tracing.values import (
    ArrayValue,
    Value,
    as_value,
    computed,
    is_measured,
    of_elements,
    operand,
    traced_index,
)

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

    def _assign(
        self, values: Mapping[TracedVar, Traced], word: str, where: str = "", is_first: bool = False
    ) -> None:
        active_recording()  # a branch of qml.cond must start before the assignment's own time
        update = Update(UpdateSpec(tuple(values), tuple(values.values()), word, where))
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
        self._var = TracedVar.new("counter", (0, inf if self._limit is None else self._limit))
        super().__init__([Outcome(self._var)])
        self._assign({self._var: Traced.of(0)}, "", is_first=True)

    def increment(self) -> None:
        """Add 1, unless the count has reached its limit."""
        self._assign({self._var: Traced(incremented(self._var, self._limit), "int")}, "+1")


class Variable(_Mutable):
    """A classical variable that outlives a round. It is a measurement value.

    Make it inside the QNode. One that is made inside a loop starts again in every round. An
    expression holds what the variable was when the expression was written.

    Args:
        initial: A number or an array, which may be trainable, or a measurement value. The variable
            keeps its shape. It is real if this is, and otherwise an integer. An integer beyond
            2**52 is an error.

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

        An array takes `@`, NumPy's functions, indices and slices:

        >>> @qml.qnode(qml.device("qwhile.qubit"))
        ... def recurrent(weights):
        ...     h = qw.Variable(np.zeros(2))
        ...     qml.Hadamard(0)
        ...     h.set(qml.measure(0), at=0)
        ...     h.set(np.tanh(weights @ h))
        ...     return qml.expval(h.sum())
        >>> print(qml.grad(recurrent)(qml.numpy.zeros((2, 2))).round(6))
        [[0.5 0. ]
         [0.5 0. ]]
    """

    _variables: list[TracedVar]  # one for each element

    def __new__(cls, initial: Scalar = 0) -> "Variable":
        is_array = isinstance(initial, list | tuple) or bool(_shape(initial))
        return super().__new__(ArrayVariable if is_array and cls is Variable else cls)

    def __init__(self, initial: Scalar = 0) -> None:
        refuse_capture("qw.Variable")
        values = operand(initial, "qw.Variable").elements
        self._start(values, holds_reals(values))

    def _start(self, values: Elements, real: bool) -> None:
        whole = TracedVar.new("variable", (0, 0), real)
        if isinstance(self, ArrayValue):
            self._variables = list(map(whole.element, range(values.size)))
            readings = np.array(list(map(Traced.reading, self._variables)), object)
            ArrayValue.__init__(self, [Outcome(whole)], readings.reshape(values.shape))
        else:
            self._variables = [whole]
            Value.__init__(self, [Outcome(whole)])
        self._store(dict(enumerate(values.flat)), is_first=True)

    def set(self, value: Scalar, at: object = ()) -> None:
        """Store a number, an array or a measurement value.

        Args:
            value: It is broadcast to the shape of the variable, or of the part.
            at: The index of a part of an array, as in brackets; `np.s_[1:]` gives a slice. An
                integer in it may be a measurement value, which must lie between 0 and the length.
        """
        name, new = f"the variable at {user_line()}", operand(value, "Variable.set").elements
        index = traced_index(at)[1]
        is_measured_index = any(isinstance(x, Traced) for x in index)
        old = (self.snapshot() if is_measured_index else self).elements  # only then is it read
        self._store(replaced(old, index, new, name))

    def _store(self, values: Mapping[int, Traced], is_first: bool = False) -> None:
        """Set the elements at these flat positions."""
        line, stored = user_line(), {}
        for k, value in values.items():
            if not (var := self._variables[k]).real:
                way_out = "Start it as qw.Variable(0.0), or round with `// 1`."
                value = integer(value, f"The value of the integer variable at {line}", way_out)
            var.assigned.append(value.expr)
            stored[var] = value
        self._assign(stored, "" if is_first else "set", f"the assignment at {line}", is_first)


class ArrayVariable(Variable, ArrayValue):
    """What `Variable` gives for an array. Each element is a variable of the program."""


def new_variable(initial: Value, real: bool) -> Variable:
    """A variable that is real or not, whatever its first value."""
    variable = Variable.__new__(Variable, initial)
    variable._start(initial.elements, real)
    return variable


def _shape(x: Scalar) -> tuple[int, ...]:
    return as_value(x).shape if is_measured(x) else tuple(getattr(x, "shape", ()))


def lookup(table: TensorLike, index: Scalar | tuple[Scalar, ...]) -> MeasurementValue:
    """The entry or the row of an array at a measurement value, or at a tuple of them.

    Args:
        table: An array or a nested list of real numbers, which may be trainable.
        index: An integer measurement value or number for each of the first axes. Negative ones
            do not count from the end: an index out of range is an error that names this line.

    Returns:
        The entry or the row, as a measurement value.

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
    name = f"qw.lookup at {user_line()}"
    array = operand(table, "the table of qw.lookup")
    indices = [operand(x, "qw.lookup") for x in (index if isinstance(index, tuple) else (index,))]
    if array.ndim < len(indices) or not array.size:
        raise ValueError(
            f"The table of {name} has the shape {array.shape}, but there are {len(indices)} "
            "indices. Give at most one index for each axis, as a tuple, and at least one entry."
        )
    entry = taken(array.elements, tuple(x.traced for x in indices), name)
    return of_elements([*indices, array], entry)
