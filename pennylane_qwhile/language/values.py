"""The values that variables and expressions can take, listed where they are few."""

from collections.abc import Collection, Mapping
from itertools import count
from math import inf, prod

import numpy as np

from .expressions import Expr, Param, Var, evaluate, is_real, terms, variables_in
from .program import Assign, Block, Choose, If, Measure, Program, While, walk
from .ranges import interval

MAX_VALUES = 512
Values = frozenset[float] | None  # None: more than `MAX_VALUES`, or not known


def values_of(expr: Expr, known: Mapping[Var, Values]) -> Values:
    """All finite values of the expression, while its variables take theirs in any combination."""
    lists = {var: sorted(x) for var in variables_in(expr) if (x := known.get(var)) is not None}
    is_listed = len(lists) == len(variables_in(expr)) and not any(
        isinstance(x, Param) for x in terms(expr)
    )
    if is_listed and len(lists) < 32 and prod(map(len, lists.values())) <= MAX_VALUES**2:
        grid = dict(zip(lists, np.meshgrid(*lists.values(), sparse=True), strict=True))
        found = np.unique(evaluate(expr, (), grid))
        return frozenset(found[np.isfinite(found)].tolist()) if len(found) <= MAX_VALUES else None
    low, high = interval(expr, {var: (x[0], x[-1]) for var, x in lists.items() if x})
    is_few = not is_real(expr) and high - low < MAX_VALUES
    return frozenset(range(int(low), int(high) + 1)) if is_few else None


def variable_values(program: Program, wanted: Collection[Var]) -> dict[Var, Values]:
    """What these variables, and those that they are computed from, can hold at any point."""
    assignments = [s for s in walk(program.body) if isinstance(s, Assign)]
    needed = set(wanted)
    while (
        more := {x for s in assignments if s.var in needed for x in variables_in(s.value)} - needed
    ):
        needed |= more
    ever: dict[Var, Values] = dict.fromkeys(needed, frozenset([0.0]))

    def after(block: Block, now: dict[Var, Values]) -> dict[Var, Values]:
        for s in block:
            match s:
                case If(_, then, otherwise):
                    now = _merged(after(then, now), after(otherwise, now))
                case While():
                    now = after_loop(s, now)
                case Assign() | Measure() | Choose() if s.var in needed:
                    now = now | {s.var: _written(s, now)}
                    ever[s.var] = _union(ever[s.var], now[s.var])
        return now

    def after_loop(loop: While, now: dict[Var, Values]) -> dict[Var, Values]:
        now, limit = after(loop.guard, now), inf if loop.max_rounds is None else loop.max_rounds
        for rounds in count():
            if rounds >= limit or now == (
                later := _merged(now, after(loop.body + loop.guard, now))
            ):
                break
            now = later
        return now

    after(program.body, dict(ever))
    return ever


def _written(s: Assign | Measure | Choose, known: Mapping[Var, Values]) -> Values:
    if isinstance(s, Assign):
        return values_of(s.value, known)
    outcomes = s.outcomes if isinstance(s, Measure) else len(s.probabilities)
    return frozenset(range(outcomes)) if outcomes <= MAX_VALUES else None


def _union(a: Values, b: Values) -> Values:
    return None if a is None or b is None or len(a | b) > MAX_VALUES else a | b


def _merged(a: Mapping[Var, Values], b: Mapping[Var, Values]) -> dict[Var, Values]:
    return {var: _union(a[var], b[var]) for var in a}
