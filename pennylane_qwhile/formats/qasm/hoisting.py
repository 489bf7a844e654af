"""OpenQASM has no conditional expression and no minimum, so these become statements."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import count

from ...compiler.workspace import Workspace
from ...language import (
    Assign,
    Block,
    Const,
    Entry,
    Expr,
    Gate,
    If,
    Op,
    Program,
    Statement,
    Var,
    While,
    is_real,
    op,
    rewrite,
)
from ...language.ranges import Interval, interval, variable_ranges


def hoisted(program: Program) -> Program:
    """The program without `if` and `min`, and with `%` only where C and Python agree on it."""
    space = Workspace(program)
    return space.program(
        rewrite(program.body, _Hoisting(space, variable_ranges(program)).statement)
    )


class _Hoisting:
    def __init__(self, space: Workspace, ranges: Mapping[Var, Interval]) -> None:
        self.space, self.ranges = space, ranges
        self.parts: dict[tuple[int, bool], Var] = {}
        self.numbers = count()

    def statement(self, s: Statement) -> Block:
        self.numbers = count()  # a part is read at once, so the next statement can reuse it
        before: list[Statement] = []
        match s:
            case Assign(var, value):
                return tuple(self.assignment(var, value))
            case Gate(angle=Expr() as angle):
                s = replace(s, angle=self.plain(angle, before))
            case If(condition):
                s = replace(s, condition=self.plain(condition, before))
            case While(guard, condition):
                condition = self.plain(condition, before)
                return (replace(s, guard=(*guard, *before), condition=condition),)
        return (*before, s)

    def assignment(self, var: Var, value: Expr) -> Iterator[Statement]:
        before: list[Statement] = []
        last: Statement
        match value:
            case Op("min", (step, Const() as limit)) if step == var + 1 and self.stays(var, limit):
                last = If(op("<", var, limit), (Assign(var, step),))
            case Op("min", operands):
                a, b = (self.plain(x, before) for x in operands)
                last = If(op("<=", a, b), (Assign(var, a),), (Assign(var, b),))
            case Op("if", (condition, *sides)):
                then, otherwise = (tuple(self.assignment(var, x)) for x in sides)
                last = If(self.plain(condition, before), then, otherwise)
            case _:
                last = Assign(var, self.plain(value, before))
        yield from (*before, last)

    def part(self, real: bool) -> Var:
        key = next(self.numbers), real
        if key not in self.parts:
            self.parts[key] = self.space.variable("part", real)
        return self.parts[key]

    def stays(self, var: Var, limit: Const) -> bool:
        return not var.real and self.ranges.get(var, (0, limit.value + 1))[1] <= limit.value

    def plain(self, expr: Expr, before: list[Statement]) -> Expr:
        """The expression as OpenQASM has it, once the statements added to `before` have run."""
        match expr:
            case Op("if" | "min"):
                part = self.part(is_real(expr))
                before += self.assignment(part, expr)
                return part
            case Op("%", operands):
                a, b = (self.plain(x, before) for x in operands)
                natural = all(interval(x, self.ranges)[0] >= 0 for x in operands)
                return (
                    op("%", a, b) if natural and not is_real(expr) else a - b * op("floor", a / b)
                )
            case Op(name, operands):
                return op(name, *(self.plain(x, before) for x in operands))
            case Entry(index):
                return Entry(self.plain(index, before))
        return expr
