"""Measurement values: typed expressions that do what NumPy does, or raise an error.

PennyLane's own `MeasurementValue` hides its arithmetic in closures, and assumes that every outcome
is a bit. Counts, variables and many-valued outcomes need neither to be so. This module connects
Python's and NumPy's protocols to the rules in `ufuncs` and `array_functions`.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import NoReturn

import autoray
import numpy as np
from autograd.tracer import Box, getval, isbox
from numpy.typing import DTypeLike
from pennylane.ops import MeasurementValue, MidMeasure
from pennylane.wires import Wires

from ...errors import (
    TooLargeValueError,
    UnsupportedAttributeError,
    UnsupportedTypeError,
    UnsupportedValueError,
)
from ...language import Var, evaluate
from ...language.ranges import Interval
from ..compat.dispatch import Dispatching
from ..compat.stack import (
    asking_frame,
    module_of,
    numpy_is_reading_an_attribute,
    pennylane_is_asking,
    pennylane_is_hashing,
    pennylane_wants_only_a_type,
)
from ..refusals import PYTHON_CONTROL_FLOW, unsupported_call
from . import array_functions, ufuncs
from .expressions import Traced, TracedVar, apply, bounds, clock, timeless
from .markers import Outcome
from .numbers import not_real, traced_number
from .ufuncs import Extra

_MAX_TABULATED_BITS = 12
_DTYPES = {"bool": bool, "int": np.int64, "float": np.float64, "imaginary": np.complex128}
_SAME_AS_FUNCTIONS = """
    all any clip conj copy cumprod cumsum dot max mean min prod ravel repeat round squeeze sum take
    transpose"""
# The methods of an array that a measurement value has.
_METHODS: dict[str, Callable[..., object]] = {
    **{name: getattr(np, name) for name in _SAME_AS_FUNCTIONS.split()},
    "flatten": np.ravel,
    "item": lambda value, *index: np.ravel(value).item(*index),
    "tolist": lambda value: np.ravel(value).item(),
    "reshape": lambda value, *shape: np.reshape(value, shape[0] if len(shape) == 1 else shape),
    # On an array of objects, NumPy calls the method that has the ufunc's name.
    **{ufunc.__name__: ufunc for ufunc in ufuncs.UFUNCS},
}
# PennyLane's closures call the logical ufuncs for `&`, `|` and `^`.
_IN_CLOSURES = {
    np.logical_and: np.bitwise_and,
    np.logical_or: np.bitwise_or,
    np.logical_xor: np.bitwise_xor,
}


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Value]:
    def method(self: Value, *other: object) -> Value:
        inputs = (*other, self) if reflected else (self, *other)
        return self.apply_ufunc(ufunc, "__call__", inputs, {}, is_operator=True)  # type: ignore[return-value]

    return method


def _both_ways(ufunc: np.ufunc) -> tuple[Callable[..., Value], Callable[..., Value]]:
    return _operator(ufunc), _operator(ufunc, reflected=True)


class Value(Dispatching, MeasurementValue):
    """An outcome, a count, a variable, or arithmetic on them.

    Attributes:
        traced: The expression.
        measurements: The operators that its variables come from, for PennyLane's circuit graph.
        live: Whether it is a counter or a variable itself, which is read anew wherever it is used.
    """

    measurements: list[MidMeasure]
    live = False

    def __init__(self, measurements: Sequence[MidMeasure], traced: Traced | None = None) -> None:
        Dispatching.__init__(self)
        MeasurementValue.__init__(self, list(measurements))
        self.traced = traced or Traced.reading(variable_of(measurements[0]))

    # Python's operators

    __add__, __radd__ = _both_ways(np.add)
    __sub__, __rsub__ = _both_ways(np.subtract)
    __mul__, __rmul__ = _both_ways(np.multiply)
    __matmul__, __rmatmul__ = _both_ways(np.matmul)
    __truediv__, __rtruediv__ = _both_ways(np.true_divide)
    __floordiv__, __rfloordiv__ = _both_ways(np.floor_divide)
    __mod__, __rmod__ = _both_ways(np.remainder)
    __divmod__, __rdivmod__ = _both_ways(np.divmod)
    __pow__, __rpow__ = _both_ways(np.power)
    __and__, __rand__ = _both_ways(np.bitwise_and)
    __or__, __ror__ = _both_ways(np.bitwise_or)
    __xor__, __rxor__ = _both_ways(np.bitwise_xor)
    __lshift__, __rlshift__ = _both_ways(np.left_shift)
    __rshift__, __rrshift__ = _both_ways(np.right_shift)
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)
    __neg__, __pos__, __abs__ = map(_operator, (np.negative, np.positive, np.absolute))
    __floor__, __ceil__, __trunc__ = map(_operator, (np.floor, np.ceil, np.trunc))

    def __invert__(self) -> Value:
        if pennylane_is_asking():  # `qml.cond`, for its second branch
            return computed(partial(apply, "not"), self)
        return computed(ufuncs.OPERATORS[np.invert], self)

    def __round__(self, ndigits: int | None = None) -> Value:
        result = computed(array_functions.rounded, self, ndigits or 0)
        return result.astype(int) if ndigits is None else result

    def __getitem__(self, index: object) -> object:
        return _by_elements("Indexing", lambda array: array[index], [self], {})

    # What needs a number, which a measurement value does not have yet

    def __bool__(self) -> NoReturn:
        raise UnsupportedValueError(PYTHON_CONTROL_FLOW)

    def __index__(self) -> NoReturn:
        raise UnsupportedTypeError(
            f"{PYTHON_CONTROL_FLOW} For an entry of an array, use qw.lookup, and for `int`, "
            "`.astype(int)`."
        )

    def __float__(self) -> NoReturn:
        raise unsupported_call(
            "float()",
            "It has no number while the circuit is being recorded. It can be the angle of a gate "
            "with a generator, and NumPy's functions take it where those of `math` don't.",
        )

    def __len__(self) -> NoReturn:
        raise TypeError("A measurement value has no length.")

    __iter__ = None

    def __hash__(self) -> int:
        if not pennylane_is_hashing():  # `n in {1, 2}` would be false in silence
            raise UnsupportedTypeError(
                "A measurement value can't be a key of a dict or a member of a set. Compare it, "
                "as in `(n == 1) | (n == 2)`, or use qw.switch or qw.lookup."
            )
        return self.hash

    # NumPy's protocols

    def apply_ufunc(
        self,
        ufunc: np.ufunc,
        method: str,
        inputs: Sequence[object],
        options: Mapping[str, object],
        is_operator: bool,
    ) -> object:
        call = f"np.{ufunc.__name__}"
        if method != "__call__":
            raise unsupported_call(f"{call}.{method}")
        if options:
            raise unsupported_call(f"{call} with `{next(iter(options))}=`", "Leave that out.")
        if ufunc in _IN_CLOSURES and _is_in_closure():
            ufunc, is_operator = _IN_CLOSURES[ufunc], True
        rule = is_operator and ufuncs.OPERATORS.get(ufunc) or ufuncs.UFUNCS.get(ufunc)
        if not rule:
            raise unsupported_call(call)
        return _called(call, rule, inputs, {}, ufuncs.EXTRAS.get(ufunc))

    def apply_function(
        self, function: Callable[..., object], args: Sequence[object], options: Mapping[str, object]
    ) -> object:
        call = f"np.{function.__name__}"
        if function in array_functions.OF_THE_TYPE:
            stand_ins = [np.zeros((), x.dtype) if isinstance(x, Value) else x for x in args]
            return function(*stand_ins, **options)
        if function in array_functions.BY_ELEMENTS:
            return _by_elements(call, function, args, options)
        if function is np.astype:
            return self.astype(*args[1:], **options)  # type: ignore[arg-type]
        if function is np.allclose and pennylane_is_asking():  # whether they are known to be close
            return all(isinstance(x, Value) and x.traced == self.traced for x in args[:2])
        if (rule := array_functions.RULES.get(function)) is None:
            raise unsupported_call(call)
        given = {name: x for name, x in options.items() if x is not None}
        try:
            inspect.signature(rule).bind(*args, **given)
        except TypeError as error:
            raise unsupported_call(f"{call} with these arguments", f"It is {error}.") from None
        return _called(call, rule, args, given, array_functions.EXTRAS.get(function))

    # The attributes of an array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.traced.shape

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def dtype(self) -> np.dtype:
        if numpy_is_reading_an_attribute():
            raise AttributeError("dtype")
        return np.dtype(_DTYPES[self.traced.kind])

    real = property(np.real, doc="The real part.")
    imag = property(np.imag, doc="The imaginary part.")
    T = property(np.transpose, doc="The transpose, which for a scalar is the same value.")

    def astype(self, dtype: DTypeLike, *_: object, **__: object) -> Value:
        """The value as a truth value, an integer or a real. An integer is rounded towards 0."""
        if pennylane_is_asking():  # it casts `m / 2` to an integer in `2 * (m / 2)`
            return self
        return _called("astype", partial(array_functions.converted, dtype=dtype), [self], {})  # type: ignore[return-value]

    def __getattr__(self, name: str) -> Callable[..., object]:
        if name in _METHODS:
            return partial(_METHODS[name], self)
        if name == "__array__" and pennylane_wants_only_a_type():
            return lambda *_, **__: np.zeros(self.shape, _DTYPES[self.traced.kind])
        if not name.startswith("_") and hasattr(np.ndarray, name):
            raise UnsupportedAttributeError(str(unsupported_call(f"An array's `{name}`")))
        raise AttributeError(f"A measurement value has no attribute {name!r}.")

    # PennyLane's protocol

    def __repr__(self) -> str:
        return "MeasurementValue(range={:g}..{:g})".format(*self.bounds)

    __str__ = __repr__

    def __format__(self, options: str) -> str:
        return "?" if options else repr(self)  # as an angle in a drawing

    @property
    def bounds(self) -> Interval:
        """An interval that holds every possible value, given the assignments so far."""
        return bounds(self.traced.expr)

    @property
    def hash(self) -> int:
        return hash(repr(self.traced.expr))  # Python hashes -1 and -2 alike

    @property
    def _is_of_bits(self) -> bool:
        """Whether PennyLane's own idea of a value fits, so that its own devices can run it."""
        return not any(isinstance(m, Outcome) for m in self.measurements)

    @property
    def wires(self) -> Wires:
        # With no wires, PennyLane assumes that every gate can affect the value.
        return super().wires if self._is_of_bits else Wires([])

    @property
    def has_processing(self) -> bool:
        return not self.measurements or self.traced.expr != variable_of(self.measurements[0])

    @property
    def processing_fn(self) -> Callable[..., object]:
        def process(*outcomes: object) -> object:
            if any(isinstance(x, Value) for x in outcomes):  # a transform has wrapped this value
                return self
            if self.traced.captured:
                return np.nan  # only one of our devices can tell, once it has the numbers
            known = dict[Var, object](
                zip(map(variable_of, self.measurements), outcomes, strict=True)
            )
            return evaluate(timeless(self.traced.expr), (), known)

        return process

    def items(self) -> Iterator[tuple[tuple[int, ...], object]]:
        """PennyLane lists these at every execution, so a count, which has no end, gives one."""
        if self._is_of_bits:
            return super().items()
        zeros = (0,) * len(self.measurements)
        return iter([(zeros, self.processing_fn(*zeros))])

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> Value:
        mapped = Value([m.map_wires(wire_map) for m in self.measurements], self.traced)
        mapped.live = self.live
        return mapped

    def __reduce__(self) -> tuple[object, ...]:
        return Value, (self.measurements, self.traced), {"live": self.live}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        autoray.register_backend(cls, "numpy")

    def snapshot(self, time: int | None = None) -> Value:
        """A counter or a variable as it is now, or at an earlier time; any other value as it is."""
        if not self.live:
            return self
        var = variable_of(self.measurements[0]).at(time or next(clock))
        return Value(self.measurements, Traced.reading(var))


autoray.register_backend(Value, "numpy")


def _is_in_closure() -> bool:
    return module_of(asking_frame()) == MeasurementValue.__module__


def variable_of(measurement: MidMeasure) -> TracedVar:
    """The variable that holds a mid-circuit measurement's outcome, or that it stands in for."""
    return measurement.var if isinstance(measurement, Outcome) else TracedVar(measurement.meas_uid)


def computed(rule: Callable[..., object], *operands: object) -> Value:
    """The result of a rule for expressions, on measurement values and numbers."""
    return _called("This operator", rule, operands, {})  # type: ignore[return-value]


def _called(
    call: str,
    rule: Callable[..., object],
    args: Sequence[object],
    options: Mapping[str, object],
    takes: Extra | None = None,
) -> Value | tuple[Value, ...]:
    """The rule's result for the arguments as expressions. `call` names it in errors."""
    sources: dict[str, MidMeasure] = {}

    def expression(x: object) -> object:
        if takes == "None" and x is None:
            return None
        if takes == "lists" and isinstance(x, list | tuple):
            return list(map(expression, x))
        value = operand(x, call, takes == "imaginary")
        sources.update((m.meas_uid, m) for m in value.measurements)
        return value.traced

    result = rule(*map(expression, args), **{name: expression(x) for name, x in options.items()})
    if isinstance(result, tuple):
        return tuple(Value(list(sources.values()), x) for x in result)
    assert isinstance(result, Traced)
    return Value(list(sources.values()), result)


def _by_elements(
    call: str,
    function: Callable[..., object],
    args: Sequence[object],
    options: Mapping[str, object],
) -> object:
    """NumPy's own code, with each measurement value as the one element of an array of objects."""

    def as_array(x: object) -> object:
        if isinstance(x, list | tuple):
            return type(x)(map(as_array, x))
        if not isinstance(x, Value):
            return x
        array = np.empty((), object)
        array[()] = x.snapshot()
        return array

    try:
        result = function(*map(as_array, args), **{k: as_array(x) for k, x in options.items()})
    except (TypeError, ValueError, IndexError, RuntimeError) as error:
        raise unsupported_call(f"{call} with these arguments", str(error)) from error
    is_scalar = isinstance(result, np.ndarray) and not result.shape
    return np.asarray(result).item() if is_scalar else result


def operand(x: object, call: str = "This", takes_imaginary: bool = False) -> Value:
    """A number as a measurement value; a variable as it is at this moment."""
    value = as_value(x).snapshot() if is_measured(x) else Value([], traced_number(x, call))
    if value.traced.kind == "imaginary" and not takes_imaginary:
        raise not_real(call, "a complex number")
    return value


def is_measured(x: object) -> bool:
    """Whether it is a measurement value, perhaps one that `tensor * outcome` left in an array."""
    return holds_values(x) and (isinstance(x, MeasurementValue) or not np.ndim(getval(x)))


def holds_values(x: object) -> bool:
    """Whether it is a measurement value, or an array with some among its elements."""
    if isinstance(x, MeasurementValue):
        return True
    if not isinstance(x, np.ndarray | Box):
        return False
    if not isinstance(array := getval(x), np.ndarray) or not array.dtype.hasobject:
        return False
    return any(map(holds_values, np.asarray(array).flat))


def values_in(x: object) -> list[Value]:
    """The measurement value, or those among the elements of an array."""
    if not holds_values(x):
        return []
    if is_measured(x) or isbox(x):
        return [as_value(x)]
    return [value for element in np.asarray(x).flat for value in values_in(element)]


def as_value(value: object) -> Value:
    """Recover the arithmetic of one of PennyLane's values, by running its closures on ours."""
    if isinstance(value, Value):
        return value
    if isbox(value):
        raise UnsupportedTypeError(
            "A trainable number stands to the left of an outcome of qml.measure, where autograd "
            "loses its gradient. Put the outcome first: `m * theta + phi`, not `phi + theta * m`."
        )
    if isinstance(value, np.ndarray):
        return operand(np.asarray(value).item())
    assert isinstance(value, MeasurementValue)
    try:
        result = value.processing_fn(*(Value([m]) for m in value.measurements))
    except (TypeError, ValueError, AttributeError, ImportError, KeyError):
        result = None  # a function of the user's own
    if isinstance(result, Value):
        return Value(value.measurements, result.traced)
    many_valued = any(isinstance(m, Outcome) for m in value.measurements)
    if many_valued or len(value.measurements) > _MAX_TABULATED_BITS:
        raise (UnsupportedValueError if many_valued else TooLargeValueError)(
            f"Cannot follow this function of {len(value.measurements)} outcomes. Write it with "
            "the operators + - * / % == < & | ~ and numbers."
        )
    return Value(value.measurements, _tabulated(value, ()))


def _tabulated(value: MeasurementValue, bits: tuple[int, ...]) -> Traced:
    """The function's values for all outcomes that start with these bits, as a tree of choices."""
    if len(bits) == len(value.measurements):
        return operand(value.processing_fn(*bits)).traced
    zero, one = (_tabulated(value, (*bits, bit)) for bit in (0, 1))
    bit = Traced.reading(variable_of(value.measurements[len(bits)]))
    return zero if zero == one else apply("if", bit, one, zero)


def as_values(value: MeasurementValue | Sequence[MeasurementValue]) -> list[Value]:
    """What a measurement process reads, as a list, with its arithmetic recovered."""
    return list(map(as_value, value if isinstance(value, Sequence) else [value]))
