"""How counts without a bound fit into finitely many states.

A result that is a polynomial in a count needs only the count's moments. A condition that stops
changing, or repeats, once the count is large needs the count only up to that point.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from math import inf, lcm
from typing import NamedTuple

from ...language import (
    Assign,
    Const,
    Expr,
    Gate,
    Op,
    Program,
    Var,
    is_real,
    reads,
    variables_in,
    walk,
    written,
)
from ...language.ranges import Interval, interval

Monomial = tuple[str, ...]  # the names of its factors, sorted
Polynomial = dict[Monomial, float]
_LATEST_THRESHOLD = 2**17


def atoms(expr: Expr) -> Iterator[Expr]:
    """The parts in which `expr` is a polynomial. All but plain variables need their values."""
    match expr:
        case Op("+" | "-" | "*" | "neg", args):
            for x in args:
                yield from atoms(x)
        case Op("/", (dividend, divisor)):
            yield from atoms(dividend)
            yield Op("/", (Const(1), divisor))
        case _:
            yield expr


def polynomial(expr: Expr, value: Callable[[Expr], float | None]) -> Polynomial:
    """The expression in the variables for which `value` gives None."""
    match expr:
        case Op("+" | "-" as name, (a, b)):
            result = defaultdict(float, polynomial(a, value))
            for monomial, c in polynomial(b, value).items():
                result[monomial] += c if name == "+" else -c
            return result
        case Op("*", (a, b)):
            return product(polynomial(a, value), polynomial(b, value))
        case Op("neg", (a,)):
            return product(polynomial(a, value), {(): -1.0})
        case Op("/", (a, b)) if a != Const(1):
            return product(polynomial(a, value), polynomial(Op("/", (Const(1), b)), value))
    if (number := value(expr)) is not None:
        return {(): number}
    assert isinstance(expr, Var)
    return {(expr.name,): 1.0}


def product(left: Polynomial, right: Polynomial) -> Polynomial:
    """The product of two polynomials, without its zero terms."""
    result: Polynomial = defaultdict(float)
    zero: Polynomial = {(): 0.0}  # times infinity it is NaN, and so must not be left out
    for a, x in (left or zero).items():
        for b, y in (right or zero).items():
            result[tuple(sorted(a + b))] += x * y
    return {monomial: c for monomial, c in result.items() if c != 0}


def as_step(assign: Assign) -> tuple[bool, Expr]:
    """Whether the assignment adds to its variable, and what it adds or else stores."""
    var = assign.var
    match assign.value:
        case Op("+", (a, b)) if var in (a, b) and var not in variables_in(b if a == var else a):
            return True, b if a == var else a
        case Op("-", (a, b)) if a == var and var not in variables_in(b):
            return True, -b
    return False, assign.value


class Fold(NamedTuple):
    """From `threshold` on, the program cannot tell a count from that count plus `period`."""

    threshold: int
    period: int

    def __call__(self, count: float) -> float:
        return min(count, self.threshold + (count - self.threshold) % self.period)


def fold(
    var: Var,
    program: Program,
    final_reads: Sequence[Expr],
    ranges: Mapping[Var, Interval],
    values: Sequence[float],
) -> Fold | None:
    """The fold of a variable that only counts up and starts over, if it has one."""
    # An angle has a derivative even where its value, as of `count * 0.0`, does not vary.
    exprs, angles = list(final_reads), []
    for statement in walk(program.body):
        if isinstance(statement, Gate) and statement.angle:
            angles.append(statement.angle)
        if written(statement) != var:
            exprs += reads(statement)
            continue
        amount = as_step(statement)[1] if isinstance(statement, Assign) else None
        if var.real or not isinstance(amount, Const) or amount.value < 0:
            return None
    threshold = 0
    while threshold <= _LATEST_THRESHOLD:
        known = {**ranges, var: (threshold, inf)}
        periods = [_period(x, var, known, values) for x in exprs]
        if period := lcm(*periods, *(_period(x, var, known, ()) for x in angles)):
            return Fold(threshold, period)
        threshold += threshold // 4 + 1
    return None


def _period(expr: Expr, var: Var, known: Mapping[Var, Interval], values: Sequence[float]) -> int:
    """The period of the expression in `var`, or 0 if it may have none."""
    if var not in variables_in(expr):
        return 1
    low, high = interval(expr, known, values)
    if low == high:
        return 1
    match expr:
        case Op("%", (dividend, Const(divisor))) if divisor and not is_real(expr):
            inner = [_period(x, var, known, values) for x in atoms(dividend) if x != var]
            return lcm(int(divisor), *inner)
        case Op(_, args):
            return lcm(*(_period(x, var, known, values) for x in args))
    return 0
