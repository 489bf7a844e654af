"""Fit a program to adaptive QIR, which has no early returns and no functions of reals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from ..language import (
    OPERATORS,
    Assign,
    Block,
    Discard,
    Entry,
    Expr,
    If,
    Op,
    Param,
    Program,
    Statement,
    Var,
    While,
    op,
    reads,
    rewrite,
    variables_in,
    walk,
)
from .status import fresh_names

_EXACT = {"+", "-", "*", "/", "%", "neg", "min", "if", "floor"}
_BY_SERIES = {"log", "exp", "**"}


def without_returns(program: Program) -> Program:
    """Replace each `Discard` of `with_status` by tests of the status on all that follows it."""
    running = op("==", program.outputs[0], 0)

    def guarded(block: Block) -> Iterator[Statement]:
        first, *later = (tuple(x for s in part for x in inside(s)) for part in _parts(block))
        yield from first
        yield from (If(running, part) for part in later if part)

    def inside(s: Statement) -> Block:
        match s:
            case Discard():
                return ()
            case If(condition, then, otherwise):
                return (If(condition, tuple(guarded(then)), tuple(guarded(otherwise))),)
            case While(guard, condition, body) if _may_end(s):
                guard, body = (If(running, tuple(guarded(guard))),), tuple(guarded(body))
                return (
                    replace(s, guard=guard, condition=op("and", running, condition), body=body),
                )
        return (s,)

    return replace(program, body=tuple(guarded(program.body)))


def _parts(block: Block) -> list[list[Statement]]:
    """The block, cut after each statement that may end the shot."""
    parts: list[list[Statement]] = [[]]
    for statement in block:
        parts[-1].append(statement)
        if _may_end(statement):
            parts.append([])
    return parts


def _may_end(statement: Statement) -> bool:
    return any(isinstance(s, Discard) for s in walk([statement]))


def without_constants(program: Program) -> Program:
    """Hide from the compiler what any variable holds, by a zero that only the run can tell.

    qdk 1.33 runs at compile time an `if` whose condition it knows, and loses the assignments in it.
    """
    zero, limit = Var(next(fresh_names(program, "zero"))), Param(len(program.parameters) - 1)

    def hidden(expr: Expr) -> Expr:
        return expr if variables_in(expr) else Op("+", (zero, expr))

    def rule(s: Statement) -> Block:
        if isinstance(s, If | While):
            return (replace(s, condition=hidden(s.condition)),)
        return (Assign(s.var, hidden(s.value)) if isinstance(s, Assign) else s,)

    start = Assign(zero, op("<", limit, 0)), *(Assign(var, zero) for var in program.variables)
    return replace(program, body=(*start, *rewrite(program.body, rule)))


def has_the_arithmetic(program: Program) -> bool:
    """Whether the program's expressions can be compiled without changing what they mean.

    Logarithms and powers are series that may be off in the last digits. That is harmless in a
    probability or a weight, but a comparison or a `floor` could turn it into a whole step.
    """
    statements = list(walk(program.body))
    assignments = [s for s in statements if isinstance(s, Assign)]
    rounded: set[Expr] = set()

    def is_rounded(expr: Expr) -> bool:
        return any(x in rounded or _name(x) in _BY_SERIES for x in terms(expr))

    def is_safe(expr: Expr) -> bool:
        if not isinstance(expr, Op):
            return True
        steps = OPERATORS[expr.name].result in ("truth", "integer") or expr.name == "%"
        if steps or expr.name == "if":
            return not any(map(is_rounded, expr.args if steps else expr.args[:1]))
        return expr.name in _EXACT | _BY_SERIES

    while more := {s.var for s in assignments if is_rounded(s.value)} - rounded:
        rounded |= more
    conditions = [s.condition for s in statements if isinstance(s, If | While)]
    everything = (x for s in statements for expr in reads(s) for x in terms(expr))
    return not any(map(is_rounded, conditions)) and all(map(is_safe, everything))


def _name(expr: Expr) -> str | None:
    return expr.name if isinstance(expr, Op) else None


def terms(expr: Expr) -> Iterator[Expr]:
    """The expression and all its parts."""
    yield expr
    if isinstance(expr, Entry):
        yield from terms(expr.index)
    elif isinstance(expr, Op):
        for operand in expr.args:
            yield from terms(operand)
