"""Classical expressions as Q#, which keeps truth values, integers and reals strictly apart."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from ...language import FUNCTIONS, Const, Entry, Expr, Op, is_fixed
from .integers import Integers
from .syntax import double

# Adaptive QIR has arithmetic only: `library.py` builds these from it, and the rest are missing.
_ADAPTIVE_CALLS = {"log": "Logarithm", "exp": "Exponential", "**": "Power"}
_CONNECTIVES = {"and": "and", "or": "or", "xor": "!="}


@dataclass(frozen=True)
class _Text:
    """Q# of some type. `compound` text needs parentheses to be an operand."""

    code: str
    compound: bool = False

    def __str__(self) -> str:
        return f"({self.code})" if self.compound else self.code


@dataclass(frozen=True)
class Expressions:
    """Writes expressions, given the Q# for each variable and parameter."""

    names: Mapping[Expr, str]
    integers: Integers
    adaptive: bool = False
    series: bool = False  # for functions of variables, where adaptive QIR has none

    def type_of(self, expr: Expr) -> str:
        """The Q# type that holds the expression as a number."""
        return "Int" if expr in self.integers else "Double"

    def write(self, expr: Expr, kind: str) -> str:
        """The expression as a "Bool", an "Int" or a "Double"."""
        return self._as(expr, kind).code

    def _as(self, expr: Expr, kind: str) -> _Text:
        if isinstance(expr, Const):
            return _literal(expr.value, kind)
        if isinstance(expr, Op) and FUNCTIONS[expr.name].result == "truth":
            truth = self._truth(expr)
            if kind == "Bool":
                return truth
            return _Text(f"{truth} ? {_literal(1, kind)} | {_literal(0, kind)}", True)
        own = self.type_of(expr)
        number = self._number(expr, own)
        if kind == "Bool":
            return _Text(f"{number} != {_literal(0, own)}", True)
        if kind == own:
            return number
        return _Text(f"{'IntAsDouble' if own == 'Int' else 'Truncate'}({number.code})")

    def _truth(self, expr: Op) -> _Text:
        if expr.name == "not":
            return _Text(f"not {self._as(expr.args[0], 'Bool')}", True)
        if expr.name in _CONNECTIVES:
            symbol, kind = _CONNECTIVES[expr.name], "Bool"
        else:
            symbol = expr.name
            kind = "Int" if all(x in self.integers for x in expr.args) else "Double"
        return _Text(f" {symbol} ".join(str(self._as(x, kind)) for x in expr.args), True)

    def _number(self, expr: Expr, kind: str) -> _Text:
        if isinstance(expr, Entry):
            index = self.write(expr.index, "Int")
            return _Text(f"Entry({index})" if self.adaptive else f"table[{index}]")
        if not isinstance(expr, Op):
            return _Text(self.names[expr])
        if expr.name == "if":
            condition, *sides = expr.args
            then, otherwise = (self._as(x, kind) for x in sides)
            return _Text(f"{self._as(condition, 'Bool')} ? {then} | {otherwise}", True)
        operands = [self._as(x, kind) for x in expr.args]
        if self.series and expr.name in _ADAPTIVE_CALLS and not is_fixed(expr):
            return _call(_ADAPTIVE_CALLS[expr.name], operands)
        return _apply(expr.name, operands, kind)


def _apply(name: str, operands: list[_Text], kind: str) -> _Text:
    a, b = operands[0], operands[-1]
    match name, kind:
        case "floor", "Int":
            return a
        case "min", "Int":
            return _call("MinI", operands)
        case "%", "Int":  # by a constant; Q#'s remainder takes the dividend's sign
            return _Text(f"({a} % {b} + {b}) % {b}", True)
        case "bitand", _:
            return _Text(f"{a} &&& {b}", True)
        case "neg", _:
            return _Text(f"-{a}", True)
        case "exp", _:
            return _Text(f"E() ^ {a}", True)
        case "**", _:
            return _Text(f"{a} ^ {b}", True)
        case "+" | "-" | "*" | "/", _:
            return _Text(f"{a} {name} {b}", True)
    return _call(FUNCTIONS[name].qsharp, operands)


def _call(function: str, operands: list[_Text]) -> _Text:
    return _Text(f"{function}({', '.join(x.code for x in operands)})")


def _literal(value: float, kind: str) -> _Text:
    if kind == "Bool":
        return _Text("true" if value else "false")
    code = str(int(value)) if kind == "Int" else double(value)
    return _Text(code, math.isfinite(value) and code.startswith("-"))
