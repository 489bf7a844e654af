"""The derivative of a classical expression by a parameter, from the table of functions."""

from collections.abc import Container, Iterator
from functools import partial, reduce

import numpy as np

from .expressions import (
    ONE,
    ZERO,
    Const,
    Expr,
    Op,
    Param,
    Var,
    op,
    parameters_in,
    substitute,
    terms,
)
from .formulas import bisection, instantiated, sum_of_products
from .functions import FUNCTIONS


def derivative(expr: Expr, index: int) -> Expr:
    """The derivative by one parameter. Steps (comparisons, `floor`) have derivative 0.

    The chain rule alone gives infinity times 0 for some ordinary expressions. Two kinds get their
    derivative, 0. One is a function at a singular point of an operand that does not move,
    as `sqrt(m * t)` at m = 0. The other is a function of an operand that stays infinite, as
    `exp(-t / n)` at n = 0, or `1 / (1 + exp(t * n))` once that overflows. Where the parameter
    moves an operand through a singular point, the derivative is infinite or NaN.
    """
    if index not in parameters_in(expr):
        return ZERO
    if not isinstance(expr, Op):
        return dict(expr.tangents)[index] if isinstance(expr, Var) else ONE
    if expr.name == "dot":
        return derivative(sum_of_products(expr), index)
    function = FUNCTIONS[expr.name]
    if function.result in ("truth", "integer"):
        return ZERO
    inner = [derivative(x, index) for x in expr.args]
    match expr.name:
        case "if":
            return op("if", expr.args[0], *inner[1:])
        case "lookup":
            return bisection(expr.args[0], inner[1:])
        case "min" | "max":
            return op("if", op("<=" if expr.name == "min" else ">=", *expr.args), *inner)
    result: Expr = ZERO
    for k, (formula, change) in enumerate(zip(function.partials, inner, strict=True)):
        if change == ZERO:
            continue
        factor, operand = instantiated(formula, expr), expr.args[k]
        if function.singular:
            factor = op("if", _moves(operand, index), factor, 0.0)
        if k in function.saturates:
            stays_infinite = _stays_infinite(operand, index)
            change = op("if", stays_infinite, 0.0, change)
            factor = op("if", stays_infinite, 0.0, factor) if function.singular else factor
        result = _plus_product(result, factor, change)
    return result


def partial_derivatives(expr: Expr, active: Container[Var]) -> Iterator[tuple[Expr, Expr]]:
    """The parameters and the `active` variables that it reads, each with the derivative by it.

    Those whose derivative is the constant 0 are left out.
    """
    leaves = dict.fromkeys(
        x for x in terms(expr) if isinstance(x, Param) or (isinstance(x, Var) and x in active)
    )
    stand_ins: dict[Expr, Expr] = {leaf: Param(-1 - k) for k, leaf in enumerate(leaves)}
    originals = {x: leaf for leaf, x in stand_ins.items()}
    in_stand_ins = substitute(expr, lambda x: stand_ins.get(x, x))
    for k, leaf in enumerate(leaves):
        if (change := derivative(in_stand_ins, -1 - k)) != ZERO:
            yield leaf, substitute(change, lambda x: originals.get(x, x))


def _plus_product(total: Expr, factor: Expr, change: Expr) -> Expr:
    """`total + factor * change`, as a difference where the factor has a minus sign."""
    match factor:
        case Const(-1):
            return total - change
        case Op("neg", (positive,)):
            return total - positive * change
    return total + factor * change


def _moves(expr: Expr, index: int) -> Expr:
    """A condition under which the expression may differ at nearby values of the parameter.

    A derivative of 0 does not rule that out: `t**3` has it at 0, where its cube root has the slope
    1. Of a variable, only its derivative is known.
    """
    if index not in parameters_in(expr):
        return ZERO
    if not isinstance(expr, Op):
        return derivative(expr, index)
    if FUNCTIONS[expr.name].result in ("truth", "integer"):
        return ZERO
    moving = [_moves(x, index) for x in expr.args]
    match expr.name, expr.args:
        case "if", (condition, _, _):
            return op("if", condition, *moving[1:])
        case "lookup", (position, *_):
            return bisection(position, moving[1:])
        case "min" | "max", operands:
            return op("if", op("<=" if expr.name == "min" else ">=", *operands), *moving)
        case "*", (a, b):
            return _any(_both(moving[0], _any(b, moving[1])), _both(moving[1], a))
        case "/", (a, _):
            return _any(moving[0], _both(moving[1], a))
        case "exp", _:  # which may have underflowed
            return _both(moving[0], expr)
        case "**", (base, exponent):
            has_not_underflowed = _any(expr, op("==", base, 0))
            by_base = _both(moving[0], _both(exponent, has_not_underflowed))
            return _any(by_base, _both(moving[1], _both(expr, op("!=", base, 1))))
    return _any(*moving)


def _both(a: Expr, b: Expr) -> Expr:
    if ZERO in (a, b):
        return ZERO
    return b if a == ONE else op("and", a, b)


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
        case "+" | "-" | "*" | "neg" | "abs" | "sqrt" | "log" | "log2" | "log10", _:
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
    return isinstance(term, Op) and FUNCTIONS[term.name].partial


def _is_infinite(x: Expr) -> Expr:
    return op("not", op("==", x - x, 0))


def _any(*conditions: Expr) -> Expr:
    possible = [x for x in conditions if x != ZERO]
    return reduce(partial(op, "or"), possible) if possible else ZERO
