"""Fit a program to adaptive QIR, which has no early returns and no functions of reals."""

from collections.abc import Iterator
from dataclasses import replace

from ..language import (
    FUNCTIONS,
    Assign,
    Block,
    Const,
    Discard,
    Expr,
    FreshNames,
    If,
    Op,
    Param,
    Program,
    Statement,
    While,
    expressions_of,
    is_fixed,
    map_blocks,
    map_expressions,
    op,
    rewrite,
    terms,
    total,
    variables_in,
    walk,
)
from .status import flags_of

_EXACT = {"+", "-", "*", "/", "%", "neg", "min", "max", "abs", "lookup", "dot", "if", "floor"}
_BY_SERIES = {"log", "exp", "**"}


def without_returns(program: Program) -> Program:
    """After `with_status` or `with_flags`: test the status on all that follows an early end."""
    flags = [var for var, end in flags_of(program).items() if isinstance(end, Discard)]
    running = op("==", total(flags), 0) if flags else Const(1)

    def guarded(block: Block) -> Iterator[Statement]:
        first, *later = (tuple(x for s in part for x in inside(s)) for part in _parts(block))
        yield from first
        yield from (If(running, part) for part in later if part)

    def inside(s: Statement) -> Block:
        ends, s = _may_end(s), map_blocks(s, guarded)
        if isinstance(s, While) and ends:
            s = replace(s, guard=(If(running, s.guard),), condition=op("and", running, s.condition))
        return () if isinstance(s, Discard) else (s,)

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
    zero, limit = FreshNames(program.variables).variable("zero"), Param(len(program.parameters) - 1)

    def hidden(expr: Expr) -> Expr:
        return expr if variables_in(expr) else Op("+", (zero, expr))

    def rule(s: Statement) -> Block:
        return (map_expressions(s, hidden) if isinstance(s, If | While | Assign) else s,)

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
        series = (x for x in terms(expr) if isinstance(x, Op) and x.name in _BY_SERIES)
        return not (all(map(is_fixed, series)) and rounded.isdisjoint(variables_in(expr)))

    def is_safe(expr: Expr) -> bool:
        if not isinstance(expr, Op):
            return True
        steps = FUNCTIONS[expr.name].result in ("truth", "integer") or expr.name == "%"
        if steps or expr.name == "if":
            return not any(map(is_rounded, expr.args if steps else expr.args[:1]))
        return expr.name in _EXACT | _BY_SERIES

    while more := {s.var for s in assignments if is_rounded(s.value)} - rounded:
        rounded |= more
    conditions = [s.condition for s in statements if isinstance(s, If | While)]
    everything = (x for s in statements for x in terms(*expressions_of(s)) if not is_fixed(x))
    return not any(map(is_rounded, conditions)) and all(map(is_safe, everything))
