"""Measurement values that keep their arithmetic as an expression tree.

PennyLane's own `MeasurementValue` hides its arithmetic in closures and assumes that every outcome
is a bit. Counts and many-valued outcomes need neither to be so.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import count, product
from math import inf, isfinite
from typing import Any

import autoray
import numpy as np
from pennylane.ops import MeasurementValue, MidMeasure
from pennylane.queuing import QueuingManager

from ..language import Const, Expr, Var, evaluate, is_real, op
from ..language.ranges import Interval, interval
from .arrays import constant

PYTHON_CONTROL_FLOW = (
    "A measurement outcome or a count has no value while the circuit is being recorded, so "
    "Python's `while`, `if`, `and`, `or` and `not` cannot use it. Use qw.while_loop or "
    "qw.repeat_until for `while`, qml.cond or qw.switch for `if`, and the operators &, | and ~ "
    "for `and`, `or` and `not`."
)
_MAX_TABULATED_BITS = 12

# Orders the reads of a counter against its increments, as they are recorded.
clock = count()


class Outcome(MidMeasure):
    """Stands in for a classical variable where PennyLane expects a mid-circuit measurement.

    On a tape it does nothing. It is there because PennyLane's drawer and circuit graph look for
    the source of every value among the top-level operators, and cannot see into a loop.
    """

    def __init__(
        self,
        wires: Any = (),
        meas_uid: str | None = None,
        bounds: Interval = (0, inf),
        **_: Any,
    ) -> None:
        with QueuingManager.stop_recording():
            super().__init__(wires=wires or [None], meas_uid=meas_uid or str(uuid.uuid4()))
        self._hyperparameters["bounds"] = bounds
        self._name = "Outcome"

    @property
    def hash(self) -> int:
        return hash(self.meas_uid)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MidMeasure) and other.meas_uid == self.meas_uid

    def label(self, *_: Any, **__: Any) -> str:
        return ""


class Echo(Outcome):
    """The same for the outcome of a `qml.measure` inside a loop: it hashes like the original."""

    @property
    def hash(self) -> int:
        return hash(("MidMeasure", tuple(self.wires.tolist()), self.meas_uid))


@dataclass(frozen=True)
class Reading:
    """An expression, with the time at which it read each counter. It holds no operator."""

    expr: Expr
    times: tuple[tuple[Var, int], ...] = ()


def _binary(name: str, reflected: bool = False) -> Callable[[Value, Any], Value]:
    def method(self: Value, other: Any) -> Value:
        return _combine(name, other, self) if reflected else _combine(name, self, other)

    return method


class Value(MeasurementValue):
    """A count, an outcome, or arithmetic on them."""

    __array_ufunc__ = None  # so that `numpy_number * value` comes here
    counts_live = False  # whether the variable changes after this object is made

    def __init__(self, measurements: Sequence[Any], reading: Reading | None = None) -> None:
        super().__init__(list(measurements), None)
        self.reading = reading or Reading(Var(measurements[0].meas_uid))
        # These survive the copies that PennyLane makes, and tell the gates of one `qml.cond`.
        self.serial = next(clock)
        self.negates: int | None = None

    __add__, __radd__ = _binary("+"), _binary("+", True)
    __sub__, __rsub__ = _binary("-"), _binary("-", True)
    __mul__, __rmul__ = _binary("*"), _binary("*", True)
    __truediv__, __rtruediv__ = _binary("/"), _binary("/", True)
    __mod__, __rmod__ = _binary("%"), _binary("%", True)
    __and__, __rand__ = _binary("and"), _binary("and", True)
    __or__, __ror__ = _binary("or"), _binary("or", True)
    __xor__, __rxor__ = _binary("xor"), _binary("xor", True)
    __lt__, __le__, __gt__, __ge__ = map(_binary, ("<", "<=", ">", ">="))
    __eq__, __ne__ = map(_binary, ("==", "!="))

    def __neg__(self) -> Value:
        return _combine("neg", self)

    def __invert__(self) -> Value:
        result = _combine("not", self)
        result.negates = self.serial
        return result

    def __bool__(self) -> bool:
        raise ValueError(PYTHON_CONTROL_FLOW)

    def __index__(self) -> int:
        raise TypeError(PYTHON_CONTROL_FLOW)

    def __repr__(self) -> str:
        return "MeasurementValue(range={:g}..{:g})".format(*self.bounds)

    __str__ = __repr__

    @property
    def bounds(self) -> Interval:
        """An interval that holds every possible value."""
        known = {Var(m.meas_uid): bounds_of(m) for m in self.measurements}
        return interval(self.reading.expr, known)

    @property
    def hash(self) -> int:
        return hash(self.reading.expr)

    @property
    def wires(self) -> Any:
        # No wires: PennyLane then assumes that every gate can affect the value.
        return super().wires[:0]

    @property
    def has_processing(self) -> bool:
        return not isinstance(self.reading.expr, Var)

    @property
    def processing_fn(self) -> Callable[..., Any]:
        names = [Var(m.meas_uid) for m in self.measurements]
        return lambda *x: evaluate(self.reading.expr, (), dict(zip(names, x, strict=True)))

    def items(self) -> Iterator[tuple[tuple[int, ...], Any]]:
        """One branch only: PennyLane lists them at every execution, and a count has no end."""
        zeros = (0,) * len(self.measurements)
        yield zeros, self.processing_fn(*zeros)

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> Value:
        mapped = Value([m.map_wires(wire_map) for m in self.measurements], self.reading)
        mapped.serial, mapped.negates = self.serial, self.negates
        mapped.counts_live = self.counts_live
        return mapped


def bounds_of(measurement: Any) -> Interval:
    """The range of a mid-circuit measurement or of a stand-in for one."""
    return measurement.hyperparameters.get("bounds", (0, 1))


def _combine(name: str, *operands: Any) -> Value:
    exprs: list[Expr | float] = []
    measurements: dict[str, Any] = {}
    times: list[tuple[Var, int]] = []
    for operand in operands:
        if not isinstance(operand, MeasurementValue):
            exprs.append(_number(operand))
            continue
        value = as_value(operand)
        exprs.append(value.reading.expr)
        measurements.update((m.meas_uid, m) for m in value.measurements)
        times += value.reading.times
        if value.counts_live:
            times.append((Var(value.measurements[0].meas_uid), next(clock)))
    return Value(list(measurements.values()), Reading(op(name, *exprs), tuple(times)))


def _number(operand: Any) -> float:
    number = constant(operand, "A number in arithmetic with an outcome or a count")
    if number.shape or number.dtype.kind not in "biuf" or not np.isfinite(number):
        raise TypeError(
            f"An outcome or a count combines with finite real numbers, not {operand!r}."
        )
    return number.item()


def as_value(value: MeasurementValue) -> Value:
    """Recover the arithmetic of one of PennyLane's values by running it on symbols."""
    if isinstance(value, Value):
        return value
    try:
        result = value.processing_fn(*(Value([m]) for m in value.measurements))
    except (TypeError, ValueError, AttributeError, ImportError, KeyError):
        result = None  # a function of the user's own
    if isinstance(result, Value):
        return Value(value.measurements, result.reading)
    if len(value.measurements) > _MAX_TABULATED_BITS:
        raise ValueError(
            f"Cannot follow this function of {len(value.measurements)} outcomes. Write it with "
            "the operators + - * / % == < & | ~ and constant numbers."
        )
    return Value(value.measurements, Reading(_tabulated(value, ())))


def _tabulated(value: MeasurementValue, bits: tuple[int, ...]) -> Expr:
    if len(bits) == len(value.measurements):
        number = _number(value.processing_fn(*bits))
        return Const(int(number) if isinstance(number, bool) else number)
    zero, one = (_tabulated(value, (*bits, bit)) for bit in (0, 1))
    return zero if zero == one else op("if", Var(value.measurements[len(bits)].meas_uid), one, zero)


def listed(value: MeasurementValue | Sequence[MeasurementValue]) -> Sequence[MeasurementValue]:
    """What a measurement process reads, as a list."""
    return value if isinstance(value, Sequence) else [value]


def as_values(value: MeasurementValue | Sequence[MeasurementValue]) -> list[Value]:
    """The same, with their arithmetic recovered."""
    return list(map(as_value, listed(value)))


def levels(values: Sequence[Value]) -> list[tuple[int, ...]]:
    """The joint values that `qml.probs` lists, in order: each counts from 0 to its largest."""
    sizes = []
    for value in values:
        low, high = value.bounds
        if low < 0 or not isfinite(high) or is_real(value.reading.expr):
            raise ValueError(
                "Listing every outcome (qml.probs, or all_outcomes=True) needs a whole, "
                f"non-negative value of finite range, and this one spans {low:g} to {high:g}. "
                "Use max_iterations or qw.Counter(limit), or qml.counts with shots."
            )
        sizes.append(int(high) + 1)
    return list(product(*map(range, sizes)))


# PennyLane's closures call these through autoray, which dispatches on the operand's package.
_BACKEND = __name__.partition(".")[0]
for _function, _operator in [
    ("logical_and", "and"),
    ("logical_or", "or"),
    ("logical_xor", "xor"),
    ("logical_not", "not"),
    ("mod", "%"),
]:
    autoray.register_function(_BACKEND, _function, lambda *x, name=_operator: _combine(name, *x))
autoray.register_function(_BACKEND, "astype", lambda value, dtype: value)
