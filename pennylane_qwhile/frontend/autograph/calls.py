"""What converted code calls in place of a function.

The user's own are converted in turn. Some of Python's, `math`'s, JAX's and PennyLane's need
numbers, and give way to one that takes measurement values.
"""

import math
import sys
from collections.abc import Callable
from functools import lru_cache, partial, reduce
from types import CellType, CodeType, FunctionType, MethodType

import numpy as np
import pennylane as qml

from ...errors import UnsupportedValueError
from ..compat.control_flow import ForLoopCallable, WhileLoopCallable
from ..compat.stack import Line, user_line
from ..tracing.python_state import is_users_module
from ..tracing.values import Value, as_value, holds_values, operand
from . import functional
from .carried import Block, has_values, is_number
from .conditions import all_, any_
from .conversion import OPERATORS, converted_code
from .repetition import OpenRange
from .source import Unconvertible
from .trace import current


def callee(function: Block) -> Block:
    """The function itself, or what stands for it."""
    if (stand_in := _STAND_INS.get(id(function))) is not None:
        return stand_in
    if isinstance(function, FunctionType) and _is_users(function):
        return _converted(function)
    if isinstance(function, MethodType) and _is_users(function.__func__):
        return MethodType(_converted(function.__func__), function.__self__)  # type: ignore[arg-type]
    if isinstance(function, partial):
        return partial(callee(function.func), *function.args, **function.keywords)
    if isinstance(function, WhileLoopCallable):
        return partial(functional.while_loop, callee(function.cond_fn), callee(function.body_fn))
    if isinstance(function, ForLoopCallable):
        items = _range(function.start, function.stop, function.step)
        return partial(functional.for_loop, items, callee(function.body_fn))
    if not isinstance(function, type) and _is_users(method := type(function).__call__):
        return MethodType(_converted(method), function)  # type: ignore[arg-type]
    return _of_a_library(function)


def converted_root(function: Block) -> Block:
    """The decorated function, which is refused at once if it can't be converted."""
    result, code = callee(function), getattr(function, "__code__", None)
    if code and (reason := current().unconverted.get(code)):
        line = Line(code.co_filename, code.co_firstlineno)
        raise UnsupportedValueError(f"qw.autograph must read the function at {line}, but {reason}")
    return result


def _is_users(function: object) -> bool:
    if not isinstance(function, FunctionType):
        return False
    name = function.__globals__.get("__name__", "")
    is_in_module = getattr(sys.modules.get(name), "__dict__", None) is function.__globals__
    return not is_in_module or is_users_module(name, current().packages)  # a doctest is in none


class _Source:
    """A function as the key of a cache: its code and its file. The globals only help to find it."""

    def __init__(self, function: FunctionType) -> None:
        self.code, self.module = function.__code__, function.__globals__

    def __hash__(self) -> int:
        return id(self.code)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Source) and other.code is self.code


@lru_cache(maxsize=1024)
def _code_for(source: _Source) -> CodeType | str:
    """The converted code, or the reason why there is none."""
    try:
        return converted_code(source.code, source.module)
    except Unconvertible as reason:
        return str(reason)


def _converted(function: FunctionType) -> Block:
    from . import operators  # of which `callee` is one

    original = function.__code__
    if OPERATORS in original.co_freevars:  # it was defined in a converted function
        return function
    if isinstance(code := _code_for(_Source(function)), str):
        current().unconverted[original] = code
        return function
    cells = dict(zip(original.co_freevars, function.__closure__ or (), strict=True))
    closure = tuple(cells[x] if x != OPERATORS else CellType(operators) for x in code.co_freevars)
    result = FunctionType(code, function.__globals__, None, function.__defaults__, closure)
    result.__kwdefaults__ = function.__kwdefaults__
    return result


def _on_values(usual: Block, instead: Block) -> Block:
    """A function that calls `instead` if an argument holds a measurement value."""

    def function(*args: object, **kwargs: object) -> object:
        return (instead if has_values([args, kwargs]) else usual)(*args, **kwargs)

    return function


def _of_a_library(function: Block) -> Block:
    """NumPy has JAX's functions under their names, and Catalyst's control flow is PennyLane's."""
    name, module = getattr(function, "__name__", ""), getattr(function, "__module__", None) or ""
    if module.startswith("catalyst.") and name in ("measure", "while_loop", "for_loop", "cond"):
        return callee(getattr(qml, name))
    if not module.startswith("jax.") or getattr(sys.modules["jax"].numpy, name, 0) is not function:
        return function
    return _on_values(function, _array if "array" in name else getattr(np, name, function))


def _array(x: object, dtype: type | None = None) -> Value:
    return operand(x) if dtype in (None, object) else operand(x).astype(dtype)


def _measure(*args: object, **kwargs: object) -> Value:
    """PennyLane's own values take no function of NumPy's."""
    return as_value(qml.measure(*args, **kwargs))


def _result(process: Block) -> Block:
    """A result may be a plain number, where no outcome has had a say in it."""

    def measured(op: object) -> object:
        if isinstance(op, list | tuple):
            return list(map(measured, op))
        return operand(op) if is_number(op) else op

    def function(*args: object, **kwargs: object) -> object:
        if "op" in kwargs:
            kwargs["op"] = measured(kwargs["op"])
        elif args and process is not qml.probs:  # whose first argument is the wires
            args = measured(args[0]), *args[1:]
        return process(*args, **kwargs)

    return function


def _range(*args: object) -> range | OpenRange:
    if not any(map(holds_values, args)):
        return range(*args)  # type: ignore[call-overload]
    start, stop, step = (0, *args, 1) if len(args) == 1 else (*args, 1)[:3]
    ends = [operand(x, "range") for x in (start, stop)]
    if holds_values(step) or any(x.shape or x.dtype == float for x in ends):
        raise UnsupportedValueError(
            f"The range at {user_line()} needs integers, and a step that depends on no outcome."
        )
    step = range(0, 0, step).step  # type: ignore[call-overload]  # with the errors of `range`
    return OpenRange(*ends, step)  # type: ignore[call-arg]


def _extreme(usual: Block, of_two: np.ufunc) -> Block:
    def function(*args: object, **kwargs: object) -> object:
        items = list(args[0] if len(args) == 1 else args)  # type: ignore[call-overload]
        if kwargs or not any(map(holds_values, items)):
            return usual(items, **kwargs)
        return reduce(of_two, map(operand, items))

    return function


def _isinstance(x: object, kinds: type) -> bool:
    return isinstance(x, kinds) or isinstance(_example(x), kinds)


def _example(x: object) -> object:
    """For a measurement value, an object of the type that it stands for."""
    if not (isinstance(x, Value) and is_number(x)):
        return x
    return np.zeros(x.shape, x.dtype) if x.shape else x.dtype.type().item()


def _math_functions() -> dict[Block, Block]:
    """Those that NumPy has as ufuncs. Its `remainder` is another function."""
    names = (x for x in vars(math) if isinstance(getattr(np, x, 0), np.ufunc) and x != "remainder")
    return {vars(math)[x]: _on_values(vars(math)[x], getattr(np, x)) for x in names}


_BY_FUNCTION: dict[Callable[..., object], Block] = {
    **_math_functions(),
    **{kind: _on_values(kind, partial(_array, dtype=kind)) for kind in (int, float, bool)},
    **{x: _result(x) for x in (qml.expval, qml.var, qml.probs, qml.sample, qml.counts)},
    **{x: _on_values(x, _array) for x in (np.array, np.asarray)},
    min: _extreme(min, np.minimum),
    max: _extreme(max, np.maximum),
    any: any_,
    all: all_,
    range: _range,
    isinstance: _isinstance,
    type: lambda x, *rest: type(_example(x), *rest),
    qml.measure: _measure,
    qml.cond: partial(functional.cond, callee),
}
_STAND_INS = {id(x): stand_in for x, stand_in in _BY_FUNCTION.items()}  # not all callables hash
