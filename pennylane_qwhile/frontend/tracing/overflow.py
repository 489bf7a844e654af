"""The checks that integers need as a shot runs.

Engines keep integers as doubles, which round large ones in silence. A check costs the exact engine
a state for each value of a count, so there is none where a number can't get that large.
"""

from dataclasses import replace
from math import inf

from ...language import Const, Expr, Op, Var, is_real, op, variables_in
from ...language.ranges import Interval, interval
from ..compat.stack import user_line
from .expressions import Check, Traced, timeless, traced_variables

MAX_INTEGER = 2**52
_STEP = 2**20  # from the limit, it takes 2**32 such steps to reach a number that is rounded
_KEEP_INTEGERS = ("**", "+", "-", "*", "%", "neg", "min", "max", "abs")


def is_whole(expr: Expr) -> bool:
    """Whether Python would make it an integer, provided that no exponent is negative."""
    if isinstance(expr, Op) and expr.name in _KEEP_INTEGERS:
        return all(map(is_whole, expr.args))
    if isinstance(expr, Op) and expr.name in ("if", "lookup"):
        return all(map(is_whole, expr.args[1:]))
    return not is_real(expr)


def widest_range(expr: Expr, count: float = inf) -> Interval:
    """The range whatever is assigned later on, with unbounded counts up to `count`.

    A later line of the same loop can set a variable to anything before this line runs again.
    """
    known: dict[Var, Interval] = {}
    for var in traced_variables(expr):
        low, high = var.bounds
        if var.role == "variable":
            known[var] = (-inf, inf) if var.real else (-MAX_INTEGER, MAX_INTEGER)
        else:
            known[var] = low, count if high == inf and not var.real else high
    return interval(timeless(expr), known)


def exact(x: Traced) -> Traced:
    """An integer that is stored, or whose last digits matter, checked against overflow."""
    if not variables_in(x.expr) or not is_whole(x.expr):
        return x
    if max(map(abs, widest_range(x.expr, _STEP))) <= MAX_INTEGER + 4 * _STEP:
        return x
    message = f"The integer at {user_line()} has overflowed: integers are exact up to 2**52."
    beyond = op("not", op("<=", op("abs", x.expr), MAX_INTEGER))  # which NaN is too
    return x.checked([Check(beyond, f"{message} Bound it, or make it real.")])


def within(x: Traced, low: float, high: float, message: str) -> Traced:
    """The expression, checked to lie between these ends."""
    least, most = widest_range(x.expr)
    below = op("<", x.expr, low) if least < low else Const(0)
    above = op(">", x.expr, high) if most > high else Const(0)
    outside = [test for test in (below, above) if test != Const(0)]
    if Const(1) in outside:
        raise ValueError(message)
    return x.checked(Check(test, message) for test in outside)


def required(x: Traced, condition: Traced, message: str) -> Traced:
    """The expression, checked to be used only where the condition holds."""
    if condition.expr == Const(0):
        raise ValueError(message)
    fails = op("not", condition.expr)
    return x if fails == Const(0) else x.checked([*condition.checks, Check(fails, message)])


def nonzero(divisor: Traced, sign: str) -> Traced:
    """The divisor of `%` or `//`, checked not to be 0."""
    if divisor.expr == Const(0):
        raise ZeroDivisionError("A measurement value is divided by zero.")
    if not variables_in(divisor.expr):
        return divisor
    low, high = widest_range(divisor.expr)
    if not low <= 0 <= high:
        return divisor
    message = f"The `{sign}` at {user_line()} divides by zero."
    return divisor.checked([Check(op("==", divisor.expr, 0), message)])


def integer(x: Traced, what: str, way_out: str) -> Traced:
    """The expression as one of the language's integers. `what` names it in errors."""
    if x.kind == "imaginary" or not is_whole(x.expr):
        trained = " It depends on a trainable number." if x.captured else ""
        raise TypeError(f"{what} is real, but must be an integer.{trained} {way_out}")
    x = exact(x)
    if not is_real(x.expr):
        return x
    whole = op("floor", x.expr)  # a power, whose exponent may turn out negative
    check = Check(op("!=", whole, x.expr), f"{what} is not whole. {way_out}")
    return replace(x, expr=whole).checked([check])
