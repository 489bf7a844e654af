"""The formulas of the table of functions, as expressions."""

import ast
from collections.abc import Sequence
from functools import cache

from .expressions import Const, Expr, Op, op, total
from .functions import FUNCTIONS

_SIGNS: dict[type[ast.AST], str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Mod: "%",
    ast.Pow: "**",
    ast.Eq: "==",
    ast.Lt: "<",
    ast.Gt: ">",
}


@cache
def _parsed(formula: str) -> ast.expr:
    return ast.parse(formula, mode="eval").body


def instantiated(formula: str, call: Op) -> Expr:
    """The formula with `x` and `y` as the call's operands, and `value` as the call itself."""
    names = {"value": call, **dict(zip("xy", call.args, strict=False))}

    def built(node: ast.expr) -> Expr:
        match node:
            case ast.Constant(int() | float() as number):
                return Const(number)
            case ast.Name(name):
                return names[name]
            case ast.NamedExpr(ast.Name(name), value):
                names[name] = built(value)
                return names[name]
            case ast.UnaryOp(ast.USub(), x):
                return -built(x)
            case ast.BinOp(x, sign, y):
                return op(_SIGNS[type(sign)], built(x), built(y))
            case ast.Compare(x, [relation], [y]):
                return op(_SIGNS[type(relation)], built(x), built(y))
            case ast.BoolOp(ast.And(), [x, y]):
                return op("and", built(x), built(y))
            case ast.IfExp(condition, then, otherwise):
                return op("if", built(condition), built(then), built(otherwise))
            case ast.Call(ast.Name(name), operands):
                return op(name, *map(built, operands))
        raise AssertionError(f"The formula {formula!r} has {ast.unparse(node)!r}.")

    return built(_parsed(formula))


def elementary(expr: Expr) -> Expr:
    """The expression without "lookup", "dot" and the functions that have a `definition`."""
    if not isinstance(expr, Op):
        return expr
    call = Op(expr.name, tuple(map(elementary, expr.args)))
    if call.name == "lookup":
        return bisection(call.args[0], call.args[1:])
    if call.name == "dot":
        return sum_of_products(call)
    definition = FUNCTIONS[call.name].definition
    return elementary(instantiated(definition, call)) if definition else call


def factors_of(dot: Op) -> tuple[tuple[Expr, ...], tuple[Expr, ...]]:
    """The two vectors of a "dot"."""
    half = len(dot.args) // 2
    return dot.args[:half], dot.args[half:]


def sum_of_products(dot: Op) -> Expr:
    """A "dot", written out."""
    return total([x * y for x, y in zip(*factors_of(dot), strict=True)])


def bisection(index: Expr, entries: Sequence[Expr], first: int = 0) -> Expr:
    """The entry at the index as a balanced tree of "if". The entries are numbered from `first`."""
    if len(set(entries)) == 1:
        return entries[0]
    half = len(entries) // 2
    low, high = (
        bisection(index, entries[:half], first),
        bisection(index, entries[half:], first + half),
    )
    return op("if", op("<", index, first + half), low, high)
