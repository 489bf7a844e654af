"""Rewritings that prepare a program for either of qdk's simulators."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import count

from ..language import (
    Assign,
    Block,
    Choose,
    Const,
    Discard,
    Entry,
    Expr,
    Fail,
    Gate,
    If,
    Op,
    Param,
    Program,
    Statement,
    Var,
    While,
    is_real,
    op,
    rewrite,
    variables_in,
)

DISCARDED = -1


def fresh_names(program: Program, stem: str) -> Iterator[str]:
    """Names that none of the program's variables has."""
    taken = {v.name for v in program.variables}
    return (name for k in count() if (name := f"{stem}{k}") not in taken)


def with_status(program: Program) -> Program:
    """Add the iteration limit as a last parameter, and how the shot ended as a first output.

    That is 0 for a normal end, `DISCARDED`, or k > 0 where the k-th statement of `walk`, counted
    from 1, stopped the job: a `Fail`, a loop at its limit, or a `Choose` whose odds are NaN.
    Every early end is a `Discard`.
    """
    status, limit = Var(next(fresh_names(program, "status"))), Param(len(program.parameters))
    counters, positions = fresh_names(program, "rounds"), count(1)
    odds = fresh_names(program, "odds")

    def end(code: int) -> Block:
        return Assign(status, Const(code)), Discard()

    def checked(block: Block) -> Iterator[Statement]:
        for s in block:
            position = next(positions)
            match s:
                case Fail():
                    yield from end(position)
                case Discard():
                    yield from end(DISCARDED)
                case Choose():
                    yield from _checked_choice(s, odds, end(position))
                case If(condition, then, otherwise):
                    yield If(condition, tuple(checked(then)), tuple(checked(otherwise)))
                case While(guard, _, body):
                    rounds = Var(next(counters), real=True)  # real like the limit: no conversions
                    step = If(op(">=", rounds, limit), end(position)), Assign(rounds, rounds + 1)
                    yield Assign(rounds, Const(0))
                    yield replace(s, guard=tuple(checked(guard)), body=(*step, *checked(body)))
                case _:
                    yield s

    body = tuple(checked(program.body))
    return Program(program.qubits, (*program.parameters, "limit"), body, (status, *program.outputs))


def _checked_choice(choice: Choose, names: Iterator[str], end: Block) -> Iterator[Statement]:
    """Compute each probability once. The last of two is never read: it is what the first leaves."""
    odds = list(choice.probabilities)
    for k, probability in enumerate(odds[:1] if len(odds) == 2 else odds):
        if not (isinstance(probability, Const) and 0 <= probability.value <= 1):
            odds[k] = computed = Var(next(names), real=True)
            yield Assign(computed, probability)
            yield If(op("not", op("==", computed, computed)), end)
    yield Choose(choice.var, (odds[0], Const(1.0) - odds[0]) if len(odds) == 2 else tuple(odds))


def hoist(program: Program) -> tuple[Program, tuple[Expr, ...]]:
    """Make a parameter of each angle and each real term that is the same in all shots.

    Returns the new program, and for each of its parameters an expression in the old ones. Gates
    with a matrix keep their angles in the old ones: their unitaries are arguments anyway.
    """
    slots: dict[Expr, Param] = {}

    def slot(expr: Expr) -> Param:
        return slots.setdefault(expr, Param(len(slots)))

    def term(expr: Expr) -> Expr:
        if isinstance(expr, Entry):
            return Entry(term(expr.index))
        if isinstance(expr, Param | Op) and is_real(expr) and _is_fixed(expr):
            return slot(expr)
        return Op(expr.name, tuple(map(term, expr.args))) if isinstance(expr, Op) else expr

    def rule(s: Statement) -> Iterable[Statement]:
        match s:
            case Gate(angle=Expr() as angle, matrix=None):
                yield replace(s, angle=slot(angle))
            case Assign(var, value):
                yield Assign(var, term(value))
            case Choose(var, probabilities):
                yield Choose(var, tuple(map(term, probabilities)))
            case If() | While():
                yield replace(s, condition=term(s.condition))
            case _:
                yield s

    body = rewrite(program.body, rule)
    return replace(program, parameters=("",) * len(slots), body=body), tuple(slots)


def _is_fixed(expr: Expr) -> bool:
    """Whether parameters alone decide it. A table's entry may be in range only where it is read."""
    if isinstance(expr, Op):
        return all(map(_is_fixed, expr.args))
    return not isinstance(expr, Entry) and not variables_in(expr)
