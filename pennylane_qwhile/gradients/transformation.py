"""The paper's code transformation: from a program to its differential program.

Only a gate that the parameter turns changes: it gains a chance to fire just before it. Every
other statement stays, and branches and loops are transformed inside.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from math import e
from typing import NamedTuple

import numpy as np

from ..language import (
    Assign,
    Block,
    Choose,
    Const,
    Entry,
    Expr,
    Gate,
    If,
    Param,
    Program,
    Statement,
    Var,
    derivative,
    op,
    rewrite,
)
from ..language.editing import relabelled
from .occurrences import max_occurrences, occurs, require_only_angles
from .rules import MINUS, TERM, perturbation
from .schedules import Schedule, normaliser, schedule
from .scheme import Scheme

# The paper's registers q1, q2 and qc, kept classical.
OCCURRENCE, FIRED = Var("occurrence"), Var("fired")
MU, TAIL, WEIGHT = Var("mu", True), Var("tail", True), Var("weight", True)
_OWN = (OCCURRENCE, FIRED, MU, TAIL, WEIGHT, TERM, MINUS)


class Differential(NamedTuple):
    """A differential program, with the table that it reads.

    It has the original's parameters, its qubits and then ancillas, and its outputs and then a
    weight. The mean of the weight times any function of the rest is that function's derivative.
    """

    program: Program
    table: np.ndarray


def differential(
    program: Program,
    index: int,
    scheme: Scheme,
    *,
    when: Schedule | None = None,
    copies: bool = True,
    record: bool = False,
) -> Differential:
    """The differential program for one parameter.

    `when` replaces the scheme's distribution. Without `copies`, the commutator rule takes no copy
    register. With `record`, further outputs stand before the weight: the original outputs as they
    were at the firing, the term that was drawn, the last occurrence counted, and whether it fired.
    """
    when = when or schedule(scheme, max_occurrences(program.body, index))
    count, plain = len(when.head), replace(scheme, s=when.s, distribution=None, baseline=0)
    places = tuple(loop.where for loop in program.loops)  # errors quote them; equality doesn't
    result = _transformed(program, index, plain, bool(count), copies, record, places)
    pairs = np.column_stack([when.head, when.tails(count)]).ravel()
    return Differential(result, np.concatenate([[count, when.scale], pairs]) if count else pairs)


@lru_cache(maxsize=512)
def _transformed(
    program: Program,
    index: int,
    scheme: Scheme,
    tabulated: bool,
    copies: bool,
    record: bool,
    _: object,
) -> Program:
    require_only_angles(program, {index})
    before = [Var(f"before{k}", var.real) for k, var in enumerate(program.outputs) if record]
    program = _making_room(program, {var.name for var in (*_OWN, *before)})
    chance = _chance(scheme.s, tabulated)
    snapshot = tuple(map(Assign, before, program.outputs))
    ancillas = terms = 0

    def transform(gate: Statement) -> Block:
        nonlocal ancillas, terms
        if not occurs(gate, index):
            return (gate,)
        assert isinstance(gate, Gate) and gate.angle is not None
        rule = perturbation(gate, scheme, len(program.qubits), copies)
        weight = op("if", MINUS, -rule.size, rule.size) * derivative(gate.angle, index) / MU
        fire = (*snapshot, *rule.body, Assign(WEIGHT, weight))
        if record and terms:
            fire = (*fire, Assign(TERM, TERM + terms))
        ancillas, terms = max(ancillas, rule.ancillas), terms + rule.terms
        return (If(op("not", FIRED), (*chance, If(FIRED, fire, (Assign(TAIL, TAIL - MU),)))), gate)

    body = (Assign(TAIL, Const(1.0)), *rewrite(program.body, transform))
    qubits = (*program.qubits, *(f"ancilla{k}" for k in range(ancillas)))
    notes = (*before, TERM, OCCURRENCE, FIRED) if record else ()
    return Program(qubits, program.parameters, body, (*program.outputs, *notes, WEIGHT))


def _chance(s: float, tabulated: bool) -> Block:
    """Count an occurrence, and fire with probability mu(j) / (mu(j) + mu(j+1) + ...)."""
    j = OCCURRENCE
    mu: Expr = Const(1 / normaliser(s)) / (j * op("**", op("log", j + e), 1 + s))
    look_up: Block = (Assign(MU, mu),)
    if tabulated:
        listed = (Assign(MU, Entry(j * 2)), Assign(TAIL, Entry(j * 2 + 1)))
        look_up = (If(op("<=", j, Entry(Const(0))), listed, (Assign(MU, Entry(Const(1)) * mu),)),)
    odds = op("min", MU / TAIL, 1.0) if tabulated else MU / TAIL
    return (Assign(j, j + 1), *look_up, Choose(FIRED, (Const(1.0) - odds, odds)))


def _making_room(program: Program, reserved: set[str]) -> Program:
    """Rename the variables that share a name with the bookkeeping."""
    names, taken = {}, reserved | {var.name for var in program.variables}
    for var in program.variables:
        name = var.name
        while var.name in reserved and name in taken:
            name += "_"
        taken.add(name)
        names[var] = Var(name, var.real)
    angles = [Param(index) for index in range(len(program.parameters))]
    body = relabelled(program.body, range(len(program.qubits)), angles, names)
    return replace(program, body=body, outputs=tuple(names[var] for var in program.outputs))
