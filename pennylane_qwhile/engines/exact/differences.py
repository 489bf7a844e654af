"""Keep a difference of counts in a variable of its own, where only that decides what happens.

A walk on `up` and `down` that stops when they differ by L then has 2L states, not endlessly many.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from math import gcd, inf

from ...language import (
    Assign,
    Block,
    Const,
    Expr,
    FreshNames,
    Op,
    Program,
    Statement,
    Var,
    map_expressions,
    op,
    total,
    walk,
)
from ...language.ranges import variable_ranges
from ..requests import MeasurementRequest
from .counts import as_step

Form = tuple[tuple[Var, int], ...]  # a sum of whole multiples of counts


def with_differences(
    program: Program, requests: Sequence[MeasurementRequest]
) -> tuple[Program, tuple[MeasurementRequest, ...]]:
    """An equal program, and the same requests in its variables."""
    stepped = {s.var for s in walk(program.body) if isinstance(s, Assign) and as_step(s)[0]}
    ranges = variable_ranges(program) if len(stepped) > 1 else {}
    counts = {x for x in ranges.keys() & stepped if not x.real and inf in map(abs, ranges[x])}
    if len(counts) < 2:
        return program, tuple(requests)
    forms = _Forms(counts, FreshNames(program.variables))

    def read(s: Statement) -> Block:
        return (s if isinstance(s, Assign) and s.var in counts else map_expressions(s, forms.of),)

    program = program.rewritten(read)
    asked = [replace(q, weight=forms.in_atoms(q.weight), level=forms.of(q.level)) for q in requests]
    return program.rewritten(forms.updated), tuple(asked)


class _Forms:
    def __init__(self, counts: set[Var], names: FreshNames) -> None:
        self.counts, self.names = counts, names
        self.variables: dict[Form, Var] = {}

    def of(self, expr: Expr) -> Expr:
        """The expression with one variable for each sum of several counts."""
        if not isinstance(expr, Op):
            return expr
        compares = expr.name in ("==", "!=", "<", "<=", ">", ">=")
        factors: dict[Var, int] = defaultdict(int)
        rest = self._linear(op("-", *expr.args) if compares else expr, 1, factors)
        form = sorted(((x, c) for x, c in factors.items() if c), key=lambda pair: pair[0].name)
        if len(form) < 2:
            return op(expr.name, *map(self.of, expr.args))
        scale = gcd(*(c for _, c in form)) * (1 if form[0][1] > 0 else -1)
        if (key := tuple((x, c // scale) for x, c in form)) not in self.variables:
            self.variables[key] = self.names.variable("difference")
        whole = total([self.variables[key] * scale, *(self.of(x) * c for x, c in rest)])
        return op(expr.name, whole, 0) if compares else whole

    def in_atoms(self, expr: Expr) -> Expr:
        """A polynomial needs only the counts' moments, so it keeps them."""
        if isinstance(expr, Op) and expr.name in ("+", "-", "*", "neg"):
            return op(expr.name, *map(self.in_atoms, expr.args))
        if isinstance(expr, Op) and expr.name == "/":
            return self.in_atoms(expr.args[0]) / self.of(expr.args[1])
        return self.of(expr)

    def _linear(self, expr: Expr, c: int, factors: dict[Var, int]) -> list[tuple[Expr, int]]:
        """Add c times the counts' factors, and return the other summands with theirs."""
        match expr:
            case Var() if expr in self.counts:
                factors[expr] += c
                return []
            case Op("+" | "-" as sign, (a, b)):
                return self._linear(a, c, factors) + self._linear(b, int(f"{sign}1") * c, factors)
            case Op("neg", (x,)):
                return self._linear(x, -c, factors)
            case Op("*", (Const(int() as k), x)) | Op("*", (x, Const(int() as k))):
                return self._linear(x, c * k, factors)
        return [(expr, c)]

    def updated(self, s: Statement) -> Block:
        """The statement, and what it does to each sum."""
        updates = []
        for form, var in self.variables.items():
            if factor := dict(form).get(getattr(s, "var", None)):  # type: ignore[arg-type]
                adds, amount = as_step(s) if isinstance(s, Assign) else (False, var)
                value = var + amount * factor if adds else total([x * c for x, c in form])
                updates.append(Assign(var, value))
        return s, *updates
