"""Classical expressions: gate angles, conditions and the arithmetic of counts.

Every value is a number. A truth value is 0 or 1, and any other number counts as true. Integers
are exact up to 2**53, so an engine may keep all values as doubles.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, Literal, NamedTuple

import numpy as np


class Expr:
    """An expression. `+ - * /` build larger ones, and `op` builds the rest."""

    def __add__(self, other: Expr | float) -> Expr:
        return op("+", self, other)

    def __sub__(self, other: Expr | float) -> Expr:
        return op("-", self, other)

    def __mul__(self, other: Expr | float) -> Expr:
        return op("*", self, other)

    def __truediv__(self, other: Expr | float) -> Expr:
        return op("/", self, other)

    def __neg__(self) -> Expr:
        return op("neg", self)


@dataclass(frozen=True)
class Const(Expr):
    """A number; its Python type says whether it is an integer."""

    value: float


@dataclass(frozen=True)
class Param(Expr):
    """The program's real argument with this index. It is fixed while the program runs."""

    index: int


@dataclass(frozen=True)
class Var(Expr):
    """A classical variable, an integer unless `real`. Each shot starts with all of them at 0.

    `tangents` pairs a parameter's index with the variable that holds this one's derivative by it.
    They count in equality, since gates that differ in them have different derivatives.
    """

    name: str
    real: bool = False
    tangents: tuple[tuple[int, Var], ...] = field(default=(), hash=False, repr=False)


@dataclass(frozen=True)
class Entry(Expr):
    """An entry of the table of reals that comes with a job. The index must be in range."""

    index: Expr


@dataclass(frozen=True)
class Op(Expr):
    """An operator of `OPERATORS`, applied."""

    name: str
    args: tuple[Expr, ...]


class Operator(NamedTuple):
    """How to compute an operator, and what it gives: "same" is real if an operand is."""

    function: Callable[..., Any]
    result: Literal["same", "real", "integer", "truth"]


def _lookup(index: Any, *entries: Any) -> Any:
    index, *arrays = np.broadcast_arrays(np.nan_to_num(index), *entries)
    position = index.clip(0, len(entries) - 1).astype(int)
    return np.take_along_axis(np.array(arrays), position[None], axis=0)[0]


OPERATORS: dict[str, Operator] = {
    "+": Operator(np.add, "same"),
    "-": Operator(np.subtract, "same"),
    "*": Operator(np.multiply, "same"),
    "%": Operator(np.mod, "same"),  # takes the divisor's sign, as in Python
    "neg": Operator(np.negative, "same"),
    "min": Operator(np.minimum, "same"),
    "max": Operator(np.maximum, "same"),
    "abs": Operator(np.absolute, "same"),
    "lookup": Operator(_lookup, "same"),  # (index, *entries); an index out of range is clipped
    "if": Operator(np.where, "same"),  # (condition, then, else); engines evaluate one side only
    "floor": Operator(np.floor, "integer"),
    "/": Operator(np.true_divide, "real"),
    "**": Operator(np.float_power, "real"),
    "sqrt": Operator(np.sqrt, "real"),
    "exp": Operator(np.exp, "real"),
    "log": Operator(np.log, "real"),
    "sin": Operator(np.sin, "real"),
    "cos": Operator(np.cos, "real"),
    "tan": Operator(np.tan, "real"),
    "arcsin": Operator(np.arcsin, "real"),
    "arccos": Operator(np.arccos, "real"),
    "arctan": Operator(np.arctan, "real"),
    "==": Operator(np.equal, "truth"),
    "!=": Operator(np.not_equal, "truth"),
    "<": Operator(np.less, "truth"),
    "<=": Operator(np.less_equal, "truth"),
    ">": Operator(np.greater, "truth"),
    ">=": Operator(np.greater_equal, "truth"),
    "and": Operator(np.logical_and, "truth"),
    "or": Operator(np.logical_or, "truth"),
    "xor": Operator(np.logical_xor, "truth"),
    "not": Operator(np.logical_not, "truth"),
}

ZERO, ONE = Const(0), Const(1)


def op(name: str, *operands: Expr | float) -> Expr:
    """Apply an operator, folding constants and neutral operands."""
    args = tuple(x if isinstance(x, Expr) else _constant(x) for x in operands)
    node = Op(name, args)
    if all(isinstance(x, Const) for x in args):
        value = float(evaluate(node))
        return Const(value if is_real(node) or not np.isfinite(value) else int(value))
    match name, args:
        case ("+" | "-", (x, Const(0))) | ("+", (Const(0), x)):
            return x
        case ("*", (x, Const(1))) | ("*", (Const(1), x)) | ("neg", (Op("neg", (x,)),)):
            return x
        case "if", (Const(condition), then, otherwise):
            return then if condition else otherwise
        case "lookup", (Const(index), *entries):
            return entries[int(np.clip(index, 0, len(entries) - 1))]
    return node


def elementary(expr: Op) -> Expr:
    """A lookup, a maximum or an absolute value in terms of "if", for back ends without them."""
    match expr.name, expr.args:
        case "max", (a, b):
            return -op("min", -a, -b)
        case "abs", (x,):
            return op("if", op("<", x, 0), -x, x)
        case "lookup", (index, *entries):
            return _bisection(index, entries, 0)
    return expr


def _bisection(index: Expr, entries: Sequence[Expr], first: int) -> Expr:
    if len(set(entries)) == 1:
        return entries[0]
    half = len(entries) // 2
    low, high = entries[:half], entries[half:]
    sides = _bisection(index, low, first), _bisection(index, high, first + half)
    return op("if", op("<", index, first + half), *sides)


def total(summands: Sequence[Expr]) -> Expr:
    """The sum as a balanced tree, which stays clear of Python's recursion limit."""
    half = len(summands) // 2
    return total(summands[:half]) + total(summands[half:]) if half else summands[0]


def _constant(number: float) -> Const:
    return Const(int(number) if isinstance(number, int | np.integer | np.bool_) else float(number))


def is_real(expr: Expr) -> bool:
    """Whether the expression is real-valued rather than an integer or a truth value."""
    match expr:
        case Const(value):
            return isinstance(value, float)
        case Var(_, real):
            return real
        case Op(name, args):
            result = OPERATORS[name].result
            operands = args[1:] if name == "if" else args
            return result == "real" or (result == "same" and any(map(is_real, operands)))
    return True


def evaluate(
    expr: Expr,
    values: Sequence[float] = (),
    variables: Mapping[Var, Any] | None = None,
    table: Sequence[float] | np.ndarray = (),
) -> Any:
    """The value as a double, or as an array where `variables` holds arrays."""
    match expr:
        case Const(value):
            return float(value)
        case Param(index):
            return values[index]
        case Var():
            return (variables or {})[expr]
        case Entry(index):
            return table[int(evaluate(index, values, variables, table))]
    assert isinstance(expr, Op)
    first = evaluate(expr.args[0], values, variables, table)
    is_number = isinstance(first, float) or np.ndim(first) == 0
    if expr.name == "if" and is_number:
        return evaluate(expr.args[1 if first else 2], values, variables, table)
    if expr.name == "lookup" and is_number:
        position = min(max(first, 0), len(expr.args) - 2) if first == first else 0
        return evaluate(expr.args[1 + int(position)], values, variables, table)
    rest = [evaluate(x, values, variables, table) for x in expr.args[1:]]
    if OPERATORS[expr.name].result == "truth":
        return OPERATORS[expr.name].function(first, *rest) * 1.0
    with np.errstate(all="ignore"):  # callers refuse what is not finite, and name the culprit
        return OPERATORS[expr.name].function(first, *rest) * 1.0


def terms(*exprs: Expr) -> Iterator[Expr]:
    """The expressions and all their parts, each before its own parts."""
    for expr in exprs:
        yield expr
        if isinstance(expr, Op):
            yield from terms(*expr.args)
        elif isinstance(expr, Entry):
            yield from terms(expr.index)


def variables_in(*exprs: Expr) -> tuple[Var, ...]:
    """The variables that the expressions read, each once, in order of appearance."""
    return tuple(dict.fromkeys(x for x in terms(*exprs) if isinstance(x, Var)))


def parameters_in(expr: Expr) -> frozenset[int]:
    """The indices of the parameters that it reads, itself or through variables with tangents."""
    found: set[int] = set()
    for x in terms(expr):
        if isinstance(x, Param):
            found.add(x.index)
        elif isinstance(x, Var):
            found.update(index for index, _ in x.tangents)
    return frozenset(found)


def is_fixed(expr: Expr) -> bool:
    """Whether parameters alone decide it. A table's entry may be in range only where it is read."""
    return not any(isinstance(x, Var | Entry) for x in terms(expr))


def substitute(expr: Expr, replacement: Callable[[Expr], Expr]) -> Expr:
    """Replace each variable and parameter."""
    match expr:
        case Op(name, args):
            return op(name, *(substitute(x, replacement) for x in args))
        case Entry(index):
            return Entry(substitute(index, replacement))
        case Var() | Param():
            return replacement(expr)
    return expr


_DERIVATIVES: dict[str, Callable[[Expr], Expr]] = {
    "neg": lambda x: -ONE,
    "abs": lambda x: op(">", x, 0) - op("<", x, 0),
    "sqrt": lambda x: Const(0.5) / op("sqrt", x),
    "exp": lambda x: op("exp", x),
    "log": lambda x: ONE / x,
    "sin": lambda x: op("cos", x),
    "cos": lambda x: -op("sin", x),
    "tan": lambda x: op("**", op("cos", x), -2),
    "arcsin": lambda x: op("**", ONE - x * x, -0.5),
    "arccos": lambda x: -op("**", ONE - x * x, -0.5),
    "arctan": lambda x: ONE / (ONE + x * x),
}
_SINGULAR = ("sqrt", "log", "arcsin", "arccos")  # their derivatives are infinite somewhere
# The operands at which a function can be finite though they are infinite.
_SATURATES_IN = {"exp": (0,), "arctan": (0,), "/": (1,), "**": (0, 1)}


def derivative(expr: Expr, index: int) -> Expr:
    """The derivative by one parameter. Steps (comparisons, `floor`) have derivative 0.

    The chain rule alone gives infinity times 0 for some ordinary expressions. Two kinds get their
    derivative, 0. One is a function at a singular point of an operand whose own derivative is 0,
    as `sqrt(m * t)` at m = 0. The other is a function of an operand that stays infinite, as
    `exp(-t / n)` at n = 0, or `1 / (1 + exp(t * n))` once that overflows. Where the parameter
    moves an operand through a singular point, the derivative is infinite or NaN.
    """
    if index not in parameters_in(expr):
        return ZERO
    if not isinstance(expr, Op):
        return dict(expr.tangents)[index] if isinstance(expr, Var) else ONE
    name, args = expr.name, expr.args
    inner = [derivative(x, index) for x in args]
    for k in _SATURATES_IN.get(name, ()):
        if inner[k] != ZERO:
            inner[k] = op("if", _stays_infinite(args[k], index), 0.0, inner[k])
    if name in _DERIVATIVES:
        times = _singular_times if name in _SINGULAR else _times
        return times(_DERIVATIVES[name](args[0]), inner[0])
    if OPERATORS[name].result in ("truth", "integer"):
        return ZERO
    if name == "if":
        return op("if", args[0], *inner[1:])
    if name == "lookup":
        return _bisection(args[0], inner[1:], 0)
    (a, b), (da, db) = args, inner
    match name:
        case "+" | "-":
            return op(name, da, db)
        case "*":
            return _times(b, da) + _times(a, db)
        case "/":
            return _times(ONE / b, da) - _times(expr / b, db)
        case "%":
            return da - _times(op("floor", a / b), db)
        case "min" | "max":
            return op("if", op("<=" if name == "min" else ">=", a, b), da, db)
    # Where the exponent or the power is 0, so is the derivative, though a factor is infinite.
    by_base = op("if", b, b * op("**", a, b - 1), 0.0)
    by_exponent = op("if", expr, expr * op("log", a), 0.0)
    return _singular_times(by_base, da) + _singular_times(by_exponent, db)


def _times(factor: Expr, inner: Expr) -> Expr:
    return ZERO if inner == ZERO else factor * inner


def _singular_times(factor: Expr, inner: Expr) -> Expr:
    """The product, which is 0 where `inner` is, even if the factor is not finite there."""
    return _times(op("if", inner, factor, 0.0), inner)


def _stays_infinite(expr: Expr, index: int) -> Expr:
    """A condition under which the expression is infinite at all nearby values of the parameter.

    It is the constant 0 where the expression's form rules that out.
    """
    if index not in parameters_in(expr):
        return _is_infinite(expr) if any(map(_may_be_infinite, terms(expr))) else ZERO
    if not isinstance(expr, Op):
        return ZERO
    operands = [_stays_infinite(x, index) for x in expr.args]
    match expr.name, expr.args:
        case "+" | "-" | "*" | "neg" | "abs" | "sqrt" | "log", _:
            return _any(*operands)
        case "/", (_, divisor):
            is_constant = index not in parameters_in(divisor)
            return _any(operands[0], op("==", divisor, 0) if is_constant else ZERO)
        case "exp", (x,):
            overflows = op("not", _is_infinite(x))
            return op("and", _is_infinite(expr), _any(overflows, *operands))
        case "**", (base, exponent):
            overflows = op("not", _is_infinite(base + exponent))
            if index in parameters_in(base):  # which may be passing through the pole at 0
                overflows = op("and", overflows, base)
            return op("and", _is_infinite(expr), _any(overflows, *operands))
    return ZERO


def _may_be_infinite(term: Expr) -> bool:
    match term:
        case Const(value):
            return not np.isfinite(value)
        case Op("/", (_, Const(divisor))):
            return not divisor
    return isinstance(term, Op) and term.name in ("/", "**", "exp", "log")


def _is_infinite(x: Expr) -> Expr:
    return op("not", op("==", x - x, 0))


def _any(*conditions: Expr) -> Expr:
    possible = [x for x in conditions if x != ZERO]
    return reduce(partial(op, "or"), possible) if possible else ZERO
