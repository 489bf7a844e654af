"""Classical expressions: gate angles, conditions and the arithmetic of counts.

Every value is a number. A truth value is 0 or 1, and any other number counts as true. Integers
are exact up to 2**53, so an engine may keep all values as doubles.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .functions import FUNCTIONS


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
    """A function of `FUNCTIONS`, applied. It keeps its hash, as a program keys many caches."""

    name: str
    args: tuple[Expr, ...]

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.name, self.args))

    def __reduce__(self) -> tuple[type[Op], tuple[str, tuple[Expr, ...]]]:
        return Op, (self.name, self.args)  # a string has another hash in another process


ZERO, ONE = Const(0), Const(1)
# On Python's floats these are NumPy's functions, without their warnings and far quicker.
_QUIET = {"+": operator.add, "-": operator.sub, "*": operator.mul}
_NAMED = Var, Param  # what `substitute` replaces
_COMPOUND = {Op, Entry}  # the expressions that have parts

# The value of each of a program's parameters. In a batch, one that is broadcast has an array, with
# a value for each entry.
ParameterValues = Sequence[float | np.ndarray]


def op(name: str, *operands: Expr | float) -> Expr:
    """Apply a function, folding constants and neutral operands."""
    args = tuple([x if isinstance(x, Expr) else _constant(x) for x in operands])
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
            result = FUNCTIONS[name].result
            operands = args[1:] if name == "if" else args
            return result == "real" or (result == "same" and any(map(is_real, operands)))
    return True


def evaluate(
    expr: Expr,
    values: ParameterValues = (),
    variables: Mapping[Var, Any] | None = None,
    table: Sequence[float] | np.ndarray = (),
) -> Any:
    """The value as a double, or as an array where `values` or `variables` hold arrays."""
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
    if expr.name in _QUIET and type(first) is float and type(rest[0]) is float:
        return _QUIET[expr.name](first, rest[0])
    function: Callable[..., Any] = FUNCTIONS[expr.name]
    if FUNCTIONS[expr.name].result == "truth":
        return function(first, *rest) * 1.0
    with np.errstate(all="ignore"):  # callers refuse what is not finite, and name the culprit
        return function(first, *rest) * 1.0


def terms(*exprs: Expr) -> Iterator[Expr]:
    """The expressions and all their parts, each before its own parts."""
    pending = list(reversed(exprs))
    while pending:
        yield (expr := pending.pop())
        if isinstance(expr, Op) and _COMPOUND.isdisjoint(map(type, expr.args)):
            yield from expr.args  # quicker, for the many operands of a "dot"
        elif isinstance(expr, Op):
            pending += reversed(expr.args)
        elif isinstance(expr, Entry):
            pending.append(expr.index)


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
    if isinstance(expr, _NAMED):
        return replacement(expr)
    if isinstance(expr, Op):
        return op(expr.name, *[substitute(x, replacement) for x in expr.args])
    return Entry(substitute(expr.index, replacement)) if isinstance(expr, Entry) else expr
