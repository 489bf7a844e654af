"""Typed expressions of outcomes, counts and variables, as a quantum function computes them.

They are the language's expressions with two kinds of leaf of their own: a `TracedVar` for what a
shot keeps, and a `Captured` tensor for a number that may be trained. Lowering replaces both.
"""

from __future__ import annotations

import uuid
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from math import inf
from typing import Literal, NamedTuple

from pennylane.typing import TensorLike

from ...language import (
    FUNCTIONS,
    Assign,
    Const,
    Expr,
    Op,
    Param,
    Program,
    Var,
    op,
    substitute,
    terms,
)
from ...language.ranges import Interval, interval, variable_ranges
from ..compat.stack import Line, user_line

# Orders the reads of a variable against the assignments and the fences, as they are recorded.
clock = count(1)

# An "imaginary" expression stands for i times itself. It serves only as the coefficient that
# `qml.evolve` and `qml.exp` keep.
Kind = Literal["bool", "int", "float", "imaginary"]
_WIDENING: tuple[Kind, ...] = ("bool", "int", "float")
Role = Literal["outcome", "rounds", "counter", "variable", "shared"]


@dataclass(frozen=True)
class TracedVar(Var):
    """Something that a shot keeps. Its name is unique, and means nothing.

    Attributes:
        role: What it holds. A counter and a variable can change after they are read.
        bounds: Its range; for a variable, the range before any assignment.
        assigned: Everything that has been stored in a variable so far. Its snapshots share this.
        time: When an expression read it, by `clock`. None means wherever the expression is used.
        definition: For a "shared" one, the expression that it stands for. See `shared`.
        where: For a "shared" one, the line that it comes from.
    """

    role: Role = field(default="outcome", compare=False, repr=False)
    bounds: Interval = field(default=(0, 1), compare=False, repr=False)
    assigned: list[Expr] = field(default_factory=list, compare=False, repr=False)
    time: int | None = None
    definition: Expr | None = field(default=None, compare=False, repr=False)
    where: str = field(default="", compare=False, repr=False)

    @classmethod
    def new(cls, role: Role, bounds: Interval, real: bool = False) -> TracedVar:
        """One that no other equals, not even from another process."""
        return cls(str(uuid.uuid4()), real, role=role, bounds=bounds)

    def element(self, position: int) -> TracedVar:
        """One of several that this one stands for, as an array does for its elements."""
        return replace(self, name=f"{self.name}[{position}]", assigned=[])

    def at(self, time: int | None) -> TracedVar:
        """The variable as it is at this time."""
        return TracedVar(
            self.name,
            self.real,
            (),
            self.role,
            self.bounds,
            self.assigned,
            time,
            self.definition,
            self.where,
        )


@dataclass(frozen=True)
class Captured(Param):
    """A number of a framework's that may be trained, and the line where it met a measurement value.

    With a `position` it is that element of the flattened tensor, and all elements share one
    `index`. Without, it is the tensor: a scalar, or a number for each entry of a batch.
    """

    tensor: TensorLike = field(compare=False, repr=False)
    where: str = field(compare=False, repr=False)
    position: int | None = None


class Check(NamedTuple):
    """A shot in which the condition holds raises an error with this message."""

    condition: Expr
    message: str


class ExpectedBit(NamedTuple):
    """The operand of a logical operator. If it can be other than 0 or 1, the line gets a warning.

    Its range is known only once all assignments are recorded.
    """

    operand: Expr
    message: str
    line: Line


@dataclass(frozen=True)
class Traced:
    """A scalar expression, its type as NumPy would give it, and what must hold where it is used."""

    expr: Expr
    kind: Kind
    checks: tuple[Check | ExpectedBit, ...] = ()

    @classmethod
    def of(cls, x: Traced | float) -> Traced:
        """An expression as it is, and a Python number as a constant."""
        if isinstance(x, Traced):
            return x
        if isinstance(x, float):
            return cls(Const(float(x)), "float")
        return cls(Const(int(x)), "bool" if isinstance(x, bool) else "int")

    @classmethod
    def reading(cls, var: TracedVar) -> Traced:
        """The expression that is this variable."""
        return cls(var, "float" if var.real else "int")

    @cached_property
    def captured(self) -> tuple[Captured, ...]:
        """The tensors in the expression and in its checks."""
        return tuple(dict.fromkeys(captured_in([self])))

    def checked(self, checks: Iterable[Check | ExpectedBit]) -> Traced:
        """The same with further checks."""
        return replace(self, checks=tuple(dict.fromkeys((*self.checks, *checks))))

    def typed(self, kind: Kind) -> Traced:
        """The same number under another type."""
        return replace(self, kind=kind)


def captured_in(expressions: Iterable[Traced]) -> list[Captured]:
    """The tensors in the expressions, their checks and their shared parts, perhaps repeated."""
    seen, found = set[str](), list[Captured]()

    def search(*exprs: Expr) -> None:
        for x in terms(*exprs):
            if type(x) is Captured:
                found.append(x)
            elif type(x) is TracedVar and x.definition and x.name not in seen:
                seen.add(x.name)
                search(x.definition)

    for traced in expressions:
        search(*(x.condition for x in traced.checks if isinstance(x, Check)), traced.expr)
    return found


def shared(x: Traced, bounds: Interval = (-inf, inf)) -> Traced:
    """The expression as a real number that a shot computes once, however often it is read.

    A layer of a network reads each unit of the layer before it many times. Written out, the
    expressions would grow exponentially with the depth.
    """
    if not isinstance(x.expr, Op):
        return x
    where = f"the expression at {user_line()}"
    var = TracedVar(
        str(uuid.uuid4()), True, role="shared", bounds=bounds, definition=x.expr, where=where
    )
    return Traced(var, x.kind, x.checks)


def apply(name: str, *operands: Traced | float) -> Traced:
    """A function of the language's table, applied to expressions and Python numbers."""
    args = list(map(Traced.of, operands))
    checks = tuple(dict.fromkeys(check for x in args for check in x.checks))
    return Traced(op(name, *(x.expr for x in args)), _result_kind(name, args), checks)


def _result_kind(name: str, args: list[Traced]) -> Kind:
    """As in Python, arithmetic counts truth values as integers."""
    result = FUNCTIONS[name].result
    if result == "truth":
        return "bool"
    chosen = args[1:] if name in ("if", "lookup") else args
    kind = widest(x.kind for x in chosen)
    if result == "real" and name != "**":
        return "float"
    if kind == "bool" and name not in ("if", "lookup", "min", "max", "abs"):
        return "int"
    return kind


def widest(kinds: Iterable[Kind]) -> Kind:
    """The type that holds numbers of all these."""
    return max(kinds, key=_WIDENING.index)


def timeless(expr: Expr) -> Expr:
    """The expression without the times at which it read its variables."""
    return substitute(expr, lambda x: x.at(None) if isinstance(x, TracedVar) and x.time else x)


def traced_variables(*exprs: Expr) -> list[TracedVar]:
    """The variables that the expressions read, without their times."""
    return list({x.name: x.at(None) for x in terms(*exprs) if isinstance(x, TracedVar)}.values())


def bounds(expr: Expr) -> Interval:
    """An interval that holds every value of the expression, given the assignments so far."""
    known: dict[Var, Interval] = {}
    assignments, pending = [], traced_variables(expr)
    while pending:
        if (var := pending.pop()) not in known:
            known[var] = var.bounds
            assignments += [Assign(var, timeless(value)) for value in var.assigned]
            pending += traced_variables(*var.assigned)
    if assignments:
        known = variable_ranges(Program((), (), tuple(assignments)), known)
    return interval(timeless(expr), known)
