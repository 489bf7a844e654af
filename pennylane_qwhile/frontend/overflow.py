"""The checks that arithmetic on measurement values needs as a shot runs.

Engines keep integers as doubles, which round large ones in silence. A check costs the exact engine
a state for each value of a count, so there is none where a number can't get that large.
"""

from collections.abc import Iterator, Sequence
from math import inf
from typing import Any

from ..language import Const, Expr, Op, Var, is_real, op, substitute, variables_in
from ..language.ranges import Interval, interval
from .callers import caller

MAX_INTEGER = 2**52
_STEP = 2**20  # from the limit, it takes 2**32 such steps to reach a number that is rounded

Check = tuple[Expr, str]  # a condition that is an error, and the message


def plain(expr: Expr) -> Expr:
    """The expression without the times at which it read its variables."""
    return substitute(
        expr, lambda x: Var(x.name.partition("@")[0], x.real) if isinstance(x, Var) else x
    )


def is_whole(expr: Expr) -> bool:
    """Whether Python would make it an integer, provided that no exponent is negative."""
    if isinstance(expr, Op) and expr.name in ("**", "+", "-", "*", "%", "neg", "min", "max", "abs"):
        return all(map(is_whole, expr.args))
    return not is_real(expr)


def _span(expr: Expr, measurements: Sequence[Any], count: float = inf) -> Interval:
    """A variable can be set to anything later on, also for an earlier line of the same loop."""
    known: dict[Var, Interval] = {}
    for m in measurements:
        low, high = getattr(m, "bounds", (0, 1))
        var = getattr(m, "var", Var(m.meas_uid))
        if getattr(m, "assigned", ()):
            known[var] = (-inf, inf) if var.real else (-MAX_INTEGER, MAX_INTEGER)
        else:
            known[var] = low, count if high == inf else high
    return interval(plain(expr), known)


def overflow_checks(expr: Expr, measurements: Sequence[Any]) -> Iterator[Check]:
    """For an integer that is stored, or whose last digits matter."""
    if is_whole(expr) and max(map(abs, _span(expr, measurements, _STEP))) > MAX_INTEGER + 4 * _STEP:
        message = f"The integer at {caller()} has overflowed: integers are exact up to 2**52."
        yield op(">", op("abs", expr), MAX_INTEGER), f"{message} Bound it, or make it real."


def arithmetic_checks(
    name: str, operands: Sequence[Expr], measurements: Sequence[Any]
) -> Iterator[Check]:
    """For one operator."""
    if name in ("%", "//", "==", "!="):
        for x in filter(variables_in, operands):
            yield from overflow_checks(x, measurements)
    if name in ("%", "//") and (divisor := operands[1]) == Const(0):
        raise ZeroDivisionError("A measurement value is divided by zero.")
    if name in ("%", "//") and variables_in(divisor):
        low, high = _span(divisor, measurements)
        if low <= 0 <= high:
            yield op("==", divisor, 0), f"The `{name}` at {caller()} divides by zero."
