"""The code transformation of section 4.2: from a program to its differential program.

Only a rotation by the parameter changes: it gains a chance of a perturbation just before it. Every
other statement stays, and branches and loops are transformed inside. Theorem 4.3 proves it right.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from math import e
from typing import NamedTuple

import numpy as np

from ..compiler.tangents import with_tangents
from ..language import (
    Assign,
    Block,
    Choose,
    Const,
    Entry,
    Expr,
    FreshNames,
    Gate,
    If,
    Measure,
    Program,
    Statement,
    Var,
    derivative,
    op,
    rewrite,
    walk,
)
from ..language.editing import renamed
from .growth import require_slow_growth
from .occurrences import Target, max_occurrences, occurs
from .rules import MINUS, TERM, channel_perturbation, perturbation
from .schedules import Schedule, normaliser, schedule
from .scheme import Scheme

# The paper's registers q1, q2 and qc, kept classical.
OCCURRENCE, PERTURBED = Var("occurrence"), Var("perturbed")
MU, TAIL, WEIGHT = Var("mu", True), Var("tail", True), Var("weight", True)
_OWN = (OCCURRENCE, PERTURBED, MU, TAIL, WEIGHT, TERM, MINUS)


class Differential(NamedTuple):
    """A differential program, with the table that it reads.

    It has the original's parameters, its qubits and then ancillas, and its outputs and then a
    weight. The mean of the weight times any function of the rest is that function's derivative.
    """

    program: Program
    table: np.ndarray


def differential(
    program: Program,
    index: Target,
    scheme: Scheme,
    *,
    when: Schedule | None = None,
    copies: bool = True,
    record: bool = False,
    watched: tuple[Var, ...] = (),
) -> Differential:
    """The differential program for one parameter.

    `when` replaces the scheme's distribution. Without `copies`, the commutator rule takes no copy
    register. Further outputs stand before the weight: the variables `watched`, as they were at the
    perturbation; and with `record` the term that was drawn, the last occurrence counted, and
    whether it was perturbed. Variables that depend on the parameter need `with_tangents` first.
    """
    when = when or schedule(scheme, max_occurrences(program.body, index))
    count, plain = len(when.head), replace(scheme, s=when.s, distribution=None, baseline=0)
    places = tuple(loop.where for loop in program.loops)  # errors quote them; equality doesn't
    result = _transformed(program, index, plain, bool(count), copies, record, watched, places)
    pairs = np.column_stack([when.head, when.tails(count)]).ravel()
    return Differential(result, np.concatenate([[count, when.scale], pairs]) if count else pairs)


@lru_cache(maxsize=512)
def _transformed(
    program: Program,
    index: Target,
    scheme: Scheme,
    tabulated: bool,
    copies: bool,
    record: bool,
    watched: tuple[Var, ...],
    _: object,
) -> Program:
    before = [Var(f"before{k}", var.real) for k, var in enumerate(watched)]
    outputs, program = len(program.outputs), replace(program, outputs=program.outputs + watched)
    reserved = {var.name for var in (*_OWN, *before)}
    fresh = FreshNames([*reserved, *program.variables])
    clashes = reserved & {var.name for var in program.variables}
    program = renamed(program, {name: fresh.name(name) for name in sorted(clashes)})
    chance = _chance(scheme.s, tabulated)
    snapshot = tuple(map(Assign, before, program.outputs[outputs:]))
    ancillas = terms = 0

    def transform(s: Statement) -> Block:
        nonlocal ancillas, terms
        if not occurs(s, index):
            return (s,)
        factor: Expr = Const(1)
        instead: Block
        then: Block
        if isinstance(s, Measure):
            rule, instead, then = channel_perturbation(s, index), (s,), ()
        else:
            assert isinstance(s, Gate) and s.angle is not None
            rule, instead, then = perturbation(s, scheme, len(program.qubits), copies), (), (s,)
            factor = factor if isinstance(index, Gate) else derivative(s.angle, index)
        weight = op("if", MINUS, -rule.size, rule.size) * factor / MU
        perturb = (*snapshot, *rule.body, Assign(WEIGHT, weight))
        if record and terms:
            perturb = (*perturb, Assign(TERM, TERM + terms))
        ancillas, terms = max(ancillas, rule.ancillas), terms + rule.terms
        attempt = (*chance, If(PERTURBED, perturb, (Assign(TAIL, TAIL - MU), *instead)))
        return (If(op("not", PERTURBED), attempt, instead), *then)

    body = (Assign(TAIL, Const(1.0)), *rewrite(program.body, transform))
    qubits = (*program.qubits, *(f"ancilla{k}" for k in range(ancillas)))
    notes = (*before, *((TERM, OCCURRENCE, PERTURBED) if record else ()), WEIGHT)
    return Program(qubits, program.parameters, body, (*program.outputs[:outputs], *notes))


def _chance(s: float, tabulated: bool) -> Block:
    """Count an occurrence, and perturb it with probability mu(j) / (mu(j) + mu(j+1) + ...)."""
    j = OCCURRENCE
    mu: Expr = Const(1 / normaliser(s)) / (j * op("**", op("log", j + e), 1 + s))
    look_up: Block = (Assign(MU, mu),)
    if tabulated:
        listed = (Assign(MU, Entry(j * 2)), Assign(TAIL, Entry(j * 2 + 1)))
        look_up = (If(op("<=", j, Entry(Const(0))), listed, (Assign(MU, Entry(Const(1)) * mu),)),)
    hazard = op("min", MU / TAIL, 1.0) if tabulated else MU / TAIL
    return (Assign(j, j + 1), *look_up, Choose(PERTURBED, (Const(1.0) - hazard, hazard)))


def differential_at(
    program: Program, values: Sequence[float], index: int, scheme: Scheme
) -> Differential:
    """`differential` for an export: with the tangents, and checked at the values, if given."""
    program = with_tangents(program, {index})[0]
    for var in (var for var in program.outputs if var.tangents):
        raise ValueError(
            f"The output `{var.name}` is computed from {program.parameters[index]}, and no weight "
            "of a differential program covers that. Return the plain counts instead."
        )
    for s in walk(program.body):
        if isinstance(s, Gate) and s.angle and occurs(s, index):
            require_slow_growth(program, values, s, [derivative(s.angle, index)])
    return differential(program, index, scheme)
