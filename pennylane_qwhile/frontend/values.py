"""Measurement values that keep their arithmetic as an expression tree.

PennyLane's own `MeasurementValue` hides its arithmetic in closures and assumes that every outcome
is a bit. Counts, variables and many-valued outcomes need neither to be so.
"""

from __future__ import annotations

import dis
import sys
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from math import inf
from typing import Any

import autoray
import numpy as np
import pennylane as qml
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import getval
from pennylane.ops import MeasurementValue

from ..language import Assign, Const, Expr, Param, Program, Var, evaluate, op
from ..language.ranges import Interval, interval, variable_ranges
from .callers import caller
from .markers import Outcome, Reading, clock
from .overflow import arithmetic_checks, plain

PYTHON_CONTROL_FLOW = (
    "A measurement outcome or a count has no value while the circuit is being recorded, so "
    "Python's `while`, `if`, `and`, `or` and `not` cannot use it. Use qw.while_loop or "
    "qw.repeat_until for `while`, qml.cond or qw.switch for `if`, and the operators &, | and ~ "
    "for `and`, `or` and `not`."
)
_MAX_TABULATED_BITS = 12
_MAX_PRODUCT = 8  # a whole power up to this is a product, and so a polynomial in a count
_UFUNCS: dict[Any, str] = {
    **{getattr(np, x): x for x in "exp log sqrt sin cos tan arcsin arccos arctan floor".split()},  # noqa: SIM905
    np.add: "+",
    np.subtract: "-",
    np.multiply: "*",
    np.true_divide: "/",
    np.mod: "%",
    np.power: "**",
    np.floor_divide: "//",
    np.negative: "neg",
    np.absolute: "abs",
    np.minimum: "min",
    np.maximum: "max",
    np.equal: "==",
    np.not_equal: "!=",
    np.less: "<",
    np.less_equal: "<=",
    np.greater: ">",
    np.greater_equal: ">=",
    np.logical_and: "and",
    np.logical_or: "or",
    np.logical_xor: "xor",
    np.logical_not: "not",
}


def _binary(name: str, reflected: bool = False) -> Callable[[Value, Any], Value]:
    def method(self: Value, other: Any) -> Value:
        return combine(name, other, self) if reflected else combine(name, self, other)

    return method


class _Ufuncs:
    """`__array_ufunc__`, which is None for an operator such as `*`, and a function for `np.exp`.

    Only None makes PennyLane's tensors leave `theta * value` to the value. Otherwise they would
    drop their `requires_grad`, and return an array.
    """

    def __get__(self, *_: Any) -> Callable[..., Any] | None:
        frame = sys._getframe(1)
        is_operator = dis.opname[frame.f_code.co_code[frame.f_lasti]].endswith("_OP")
        return None if is_operator else self.apply

    @staticmethod
    def apply(_: Value, ufunc: Any, method: str, *operands: Any, **options: Any) -> Value:
        if ufunc not in _UFUNCS or method != "__call__" or options:
            raise TypeError(
                f"np.{ufunc.__name__} does not take a measurement value here. These do: "
                "exp, log, sqrt, sin, cos, minimum, maximum and abs. Or use qw.lookup."
            )
        return combine(_UFUNCS[ufunc], *operands)


class Value(MeasurementValue, ArrayBox):
    """A count, an outcome, a variable, or arithmetic on them.

    It is no box of autograd's, but as a subclass it has the first word in `box * value`.
    """

    __array_ufunc__ = _Ufuncs()
    shape, ndim, size, imag = (), 0, 1, 0
    live = False  # whether the variable changes after this object is made

    def __init__(self, measurements: Sequence[Any], reading: Reading | None = None) -> None:
        MeasurementValue.__init__(self, list(measurements), None)
        self.reading = reading or Reading(variable_of(measurements[0]))

    __add__, __radd__ = _binary("+"), _binary("+", True)
    __sub__, __rsub__ = _binary("-"), _binary("-", True)
    __mul__, __rmul__ = _binary("*"), _binary("*", True)
    __truediv__, __rtruediv__ = _binary("/"), _binary("/", True)
    __floordiv__, __rfloordiv__ = _binary("//"), _binary("//", True)
    __mod__, __rmod__ = _binary("%"), _binary("%", True)
    __pow__, __rpow__ = _binary("**"), _binary("**", True)
    __and__, __rand__ = _binary("and"), _binary("and", True)
    __or__, __ror__ = _binary("or"), _binary("or", True)
    __xor__, __rxor__ = _binary("xor"), _binary("xor", True)
    __lt__, __le__, __gt__, __ge__ = map(_binary, ("<", "<=", ">", ">="))
    __eq__, __ne__ = map(_binary, ("==", "!="))

    def __neg__(self) -> Value:
        return combine("neg", self)

    def __abs__(self) -> Value:
        return combine("abs", self)

    def __invert__(self) -> Value:
        return combine("not", self)

    def __bool__(self) -> bool:
        raise ValueError(PYTHON_CONTROL_FLOW)

    def __index__(self) -> int:
        raise TypeError(f"{PYTHON_CONTROL_FLOW} For an entry of an array, use qw.lookup.")

    def __float__(self) -> float:
        raise TypeError(
            "A measurement value is no number while the circuit is being recorded. It can be an "
            "angle of a gate with a generator, and NumPy's exp, log, sqrt, sin and cos take it."
        )

    def __len__(self) -> int:
        raise TypeError("A measurement value has no length.")

    def __repr__(self) -> str:
        return "MeasurementValue(range={:g}..{:g})".format(*self.bounds)

    __str__ = __repr__

    def __format__(self, options: str) -> str:
        return "?" if options else repr(self)  # as an angle in a drawing

    def __array_function__(self, function: Any, _: Any, args: Any, kwargs: Any) -> Any:
        if function is np.where and len(args) == 3:
            return combine("if", *args)
        if function in (np.allclose, np.isclose):  # as PennyLane compares two gates' angles
            return all(isinstance(x, Value) and x.reading == self.reading for x in args[:2])
        return function._implementation(*args, **kwargs)

    def unwrap(self) -> None:
        raise TypeError("Pass a measurement value to NumPy before a PennyLane tensor, not after.")

    @property
    def real(self) -> Value:
        return self

    def astype(self, *_: Any, **__: Any) -> Value:
        return self

    def round(self, decimals: int = 0, **_: Any) -> Value:
        return np.floor(self * 10.0**decimals + 0.5) / 10.0**decimals

    @property
    def bounds(self) -> Interval:
        """An interval that holds every possible value, given the assignments so far."""
        sources, assignments = {}, []
        pending = list(self.measurements)
        while pending:
            if (var := variable_of(source := pending.pop())) not in sources:
                sources[var] = source
                for value in getattr(source, "assigned", ()):
                    assignments.append(Assign(var, plain(value.reading.expr)))
                    pending += value.measurements
        known = {var: getattr(x, "bounds", (0, 1)) for var, x in sources.items()}
        if assignments:
            known = variable_ranges(Program((), (), tuple(assignments)), known)
        return interval(plain(self.reading.expr), known)

    @property
    def hash(self) -> int:
        return hash(repr(self.reading.expr))  # Python hashes -1 and -2 alike

    @property
    def wires(self) -> Any:
        # No wires: PennyLane then assumes that every gate can affect the value.
        return qml.wires.Wires([])

    @property
    def has_processing(self) -> bool:
        return not self.measurements or self.reading.expr != variable_of(self.measurements[0])

    @property
    def processing_fn(self) -> Callable[..., Any]:
        def process(*outcomes: Any) -> Any:
            if any(isinstance(x, Value) for x in outcomes):  # a transform has wrapped this value
                return self
            known = dict(zip(map(variable_of, self.measurements), outcomes, strict=True))
            if self.reading.numbers:
                return np.nan  # only a device can tell, once it has the numbers
            return evaluate(plain(self.reading.expr), (), known)

        return process

    def items(self) -> Iterator[tuple[tuple[int, ...], Any]]:
        """One branch only: PennyLane lists them at every execution, and a count has no end."""
        zeros = (0,) * len(self.measurements)
        yield zeros, self.processing_fn(*zeros)

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> Value:
        mapped = Value([m.map_wires(wire_map) for m in self.measurements], self.reading)
        mapped.live = self.live
        return mapped

    def __reduce__(self) -> tuple[Any, ...]:
        return Value, (self.measurements, self.reading), {"live": self.live}


class Imaginary(Value):
    """i times a value. It serves only as the coefficient that `qml.evolve` and `qml.exp` keep."""

    def __init__(self, factor: Value) -> None:
        super().__init__(factor.measurements, factor.reading)
        self.factor = factor


for _class in (Value, Imaginary):
    autoray.register_backend(_class, "numpy")


def variable_of(measurement: Any) -> Var:
    """The variable that holds the outcome of a mid-circuit measurement, or that stands behind."""
    return measurement.var if isinstance(measurement, Outcome) else Var(measurement.meas_uid)


def combine(name: str, *operands: Any) -> Value:
    """Apply an operator to measurement values and numbers."""
    if name == "*" and any(map(_is_imaginary, operands)):
        a, b = (x.imag if type(x) is complex else getattr(x, "factor", x) for x in operands)
        product = combine(name, a, b)
        return -product if all(map(_is_imaginary, operands)) else Imaginary(product)
    values = list(map(operand, operands))
    exprs = [x.reading.expr for x in values]
    measurements = list({m.meas_uid: m for x in values for m in x.measurements}.values())
    checks = [check for x in values for check in x.reading.checks]
    checks += arithmetic_checks(name, exprs, measurements)
    numbers = {k: number for x in values for k, number in x.reading.numbers.items()}
    return Value(
        measurements, Reading(_applied(name, exprs), tuple(dict.fromkeys(checks)), numbers)
    )


def _is_imaginary(x: Any) -> bool:
    return isinstance(x, Imaginary) or (type(x) is complex and not x.real)


def _applied(name: str, exprs: Sequence[Expr]) -> Expr:
    match name, exprs:
        case "//", [a, b]:
            return op("floor", a / b)
        case "**", [base, Const(int() as power)] if 0 < power <= _MAX_PRODUCT:
            return base if power == 1 else base * _applied(name, [base, Const(power - 1)])
    return op(name, *exprs)


def operand(x: Any) -> Value:
    """A number as a measurement value; a variable as it is at this moment."""
    if not is_measured(x) or isinstance(x, Imaginary):
        return Value([], _number(1j if isinstance(x, Imaginary) else x))
    value = as_value(x)
    if not value.live:
        return value
    var = variable_of(value.measurements[0])
    return Value(value.measurements, Reading(Var(f"{var.name}@{next(clock)}", var.real)))


def _number(x: Any) -> Reading:
    if isinstance(x, int | float) and abs(x) < inf:
        return Reading(Const(int(x) if isinstance(x, int) else float(x)))
    interface = qml.math.get_interface(x)
    is_tensor = interface in ("autograd", "jax", "torch")
    kind = qml.math.get_dtype_name(x) if is_tensor else np.asarray(x).dtype.name
    if not (np.ndim(x) or not kind.startswith(("bool", "int", "uint", "float"))):
        # JAX marks what it trains only in a run of its own, which must have the same structure.
        trainable = is_tensor and (interface == "jax" or qml.math.requires_grad(x))
        if trainable and (kind.startswith("float") or qml.math.is_abstract(x)):
            key = next(clock)
            return Reading(Param(key), numbers={key: (x, caller())})
        if np.isfinite(number := np.asarray(qml.math.unwrap([x])[0]).item()):
            return _number(number)
    raise TypeError(f"An outcome or a count combines with finite real numbers, not {x!r}.")


def is_measured(x: Any) -> bool:
    """Whether it is a measurement value, perhaps one that `tensor * outcome` left in an array."""
    if isinstance(x, MeasurementValue):
        return True
    return isinstance(x := getval(x), np.ndarray) and x.dtype == object and not x.shape


def as_value(value: Any) -> Value:
    """Recover the arithmetic of one of PennyLane's values by running it on symbols."""
    if isinstance(value, Value):
        return value
    if isinstance(value, ArrayBox):
        raise TypeError(
            "A trainable number stands to the left of an outcome of qml.measure, where autograd "
            "loses its gradient. Put the outcome first: `m * theta + phi`, not `phi + theta * m`."
        )
    if isinstance(value, np.ndarray):
        return operand(np.asarray(value).item())
    try:
        result = value.processing_fn(*(Value([m]) for m in value.measurements))
    except (TypeError, ValueError, AttributeError, ImportError, KeyError):
        result = None  # a function of the user's own
    if isinstance(result, Value):
        return result if type(result) is Imaginary else Value(value.measurements, result.reading)
    many_valued = any(isinstance(m, Outcome) for m in value.measurements)
    if many_valued or len(value.measurements) > _MAX_TABULATED_BITS:
        raise ValueError(
            f"Cannot follow this function of {len(value.measurements)} outcomes. Write it with "
            "the operators + - * / % == < & | ~ and numbers."
        )
    return Value(value.measurements, _tabulated(value, ()).reading)


def _tabulated(value: MeasurementValue, bits: tuple[int, ...]) -> Value:
    if len(bits) == len(value.measurements):
        return operand(value.processing_fn(*bits))
    zero, one = (_tabulated(value, (*bits, bit)) for bit in (0, 1))
    bit = Value([value.measurements[len(bits)]])
    return zero if zero.reading == one.reading else combine("if", bit, one, zero)


def as_values(value: MeasurementValue | Sequence[MeasurementValue]) -> list[Value]:
    """What a measurement process reads, as a list, with its arithmetic recovered."""
    return list(map(as_value, value if isinstance(value, Sequence) else [value]))
