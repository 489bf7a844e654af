"""The paper's code transformation (section 4.2): from a program to its differential program.

Only a rotation by the parameter changes: it gains a chance of a perturbation just before it. Every
other statement stays, and branches and loops are transformed inside. At its j-th occurrence a shot
that is still unperturbed is perturbed with the probability mu(j) / (mu(j) + mu(j+1) + ...), so with
mu(j) in all, and its weight is then the rule's over mu(j). By Theorem 4.3, for any result O,

    d E[O] / d theta = E[weight * O].

A machine without reals can't compute that probability. It draws the occurrence before the shot
starts, from a `SteppedSchedule`, and counts down to it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from math import e
from typing import NamedTuple

import numpy as np

from ...compiler.dependence import Dependence
from ...compiler.tangents import with_tangents
from ...errors import UnsupportedValueError
from ...language import (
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
    While,
    derivative,
    op,
    rewrite,
    substitute,
    variables_in,
    walk,
)
from ...language.caching import program_cache
from ...language.editing import renamed
from ..options import EstimatorOptions
from .growth import require_slow_growth
from .occurrences import Target, max_occurrences, occurs
from .rules import MINUS, TERM, TOSS, Perturbation, channel_perturbation, perturbation
from .schedules import Schedule, SteppedSchedule, normaliser, schedule

# The paper's registers q1, q2 and qc, kept classical.
OCCURRENCE, PERTURBED = Var("occurrence"), Var("perturbed")
MU, TAIL, WEIGHT = Var("mu", True), Var("tail", True), Var("weight", True)
# With a `SteppedSchedule`: the step that was drawn, the occurrences until the one to perturb, the
# bits of that number which are still to draw, one such bit, and the perturbed gate, counted from 1.
STEP, LEFT, BITS, BIT, SITE = map(Var, ("step", "countdown", "digits", "digit", "site"))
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
    options: EstimatorOptions,
    *,
    proposal: Schedule | SteppedSchedule | None = None,
    copies: bool = True,
    watched: tuple[Var, ...] = (),
) -> Differential:
    """The differential program for one parameter, or for one gate's angle.

    Variables that depend on the parameter need `with_tangents` first.

    Args:
        program: The original.
        index: What is perturbed.
        options: The rule, and the distribution mu.
        proposal: Another mu. With a `SteppedSchedule`, only the last statement needs reals.
        copies: Whether the commutator rule prepares a copy register, as hardware must.
        watched: Variables to return as they were at the perturbation, before the weight.
    """
    proposal = proposal or schedule(options, max_occurrences(program.body, index))
    plain = replace(options, distribution=None, baseline=0)
    if isinstance(proposal, SteppedSchedule):
        result = _transformed(program, index, plain, proposal, copies, watched)
        return Differential(result, np.zeros(0))
    count, plain = len(proposal.head), replace(plain, s=proposal.tail_exponent)
    result = _transformed(program, index, plain, bool(count), copies, watched)
    pairs = np.column_stack([proposal.head, proposal.tails(count)]).ravel()
    return Differential(
        result, np.concatenate([[count, proposal.scale], pairs]) if count else pairs
    )


@program_cache(512)
def _transformed(
    program: Program,
    index: Target,
    options: EstimatorOptions,
    draw: SteppedSchedule | bool,  # True for a table of mu, False for the paper's formula
    copies: bool,
    watched: tuple[Var, ...],
) -> Program:
    """The paper's T_theta. An occurrence becomes `if not perturbed: count; maybe perturb`."""
    before = [Var(f"before{k}", var.real) for k, var in enumerate(watched)]
    outputs, program = len(program.outputs), replace(program, outputs=program.outputs + watched)
    choice: _AtEachOccurrence | _InAdvance
    if isinstance(draw, SteppedSchedule):
        program, fresh = without_clashes(program, (*_OWN, *before, STEP, LEFT, BITS, BIT, SITE))
        choice = _InAdvance(draw, fresh)
    else:
        program, _ = without_clashes(program, (*_OWN, *before))
        choice = _AtEachOccurrence(options.s, tabulated=draw)
    snapshot = tuple(map(Assign, before, program.outputs[outputs:]))
    ancillas = 0

    def transform(s: Statement) -> Block:
        nonlocal ancillas
        if not occurs(s, index):
            return (s,)
        factor: Expr = Const(1)
        instead: Block  # a channel's perturbation takes its place
        then: Block  # and a gate's comes before it
        if isinstance(s, Measure):
            rule, instead, then = channel_perturbation(s, index), (s,), ()
        else:
            assert isinstance(s, Gate) and s.angle is not None
            rule, instead, then = perturbation(s, options, len(program.qubits), copies), (), (s,)
            if not isinstance(index, Gate):
                factor = derivative(s.angle, index)
        ancillas = max(ancillas, rule.ancillas)
        perturb = (*snapshot, *choice.perturb(rule, factor))
        attempt = (*choice.decide, If(PERTURBED, perturb, (*choice.pass_over, *instead)))
        return (If(op("not", PERTURBED), attempt, instead), *then)

    body = choice.around(rewrite(program.body, transform))
    qubits = (*program.qubits, *(f"ancilla{k}" for k in range(ancillas)))
    return Program(qubits, program.parameters, body, (*program.outputs[:outputs], *before, WEIGHT))


class _AtEachOccurrence:
    """Chooses the occurrence to perturb by a toss at each one, as the paper's gate GP does.

    Attributes:
        decide: Counts the j-th, and sets `PERTURBED` with the probability mu(j) / `TAIL`.
        pass_over: Keeps `TAIL` at mu(j) + mu(j+1) + ... for the next j.
    """

    def __init__(self, tail_exponent: float, tabulated: bool) -> None:
        j = OCCURRENCE
        shape = j * op("**", op("log", j + e), 1 + tail_exponent)
        mu = Const(1 / normaliser(tail_exponent)) / shape
        look_up: Statement = Assign(MU, mu)
        hazard = MU / TAIL
        if tabulated:  # the table has its length, the scale beyond it, and pairs of mu and the tail
            listed = (Assign(MU, Entry(j * 2)), Assign(TAIL, Entry(j * 2 + 1)))
            look_up = If(op("<=", j, Entry(Const(0))), listed, (Assign(MU, Entry(Const(1)) * mu),))
            hazard = op("min", hazard, 1.0)
        toss = Choose(PERTURBED, (Const(1.0) - hazard, hazard))
        self.decide: Block = (Assign(j, j + 1), look_up, toss)
        self.pass_over: Block = (Assign(TAIL, TAIL - MU),)

    def perturb(self, rule: Perturbation, factor: Expr) -> Block:
        """Apply the rule, and set the weight. `factor` is the derivative of the gate's angle."""
        weight = op("if", MINUS, -rule.size, rule.size) * factor / MU
        return (*rule.body, Assign(WEIGHT, weight))

    def around(self, body: Block) -> Block:
        """The whole program's body, from the transformed one."""
        return (Assign(TAIL, Const(1.0)), *body)


class _InAdvance:
    """Draws the occurrence to perturb at the start, so that only the final weight needs reals.

    Attributes:
        decide: Counts down, and sets `PERTURBED` at the occurrence that was drawn.
        pass_over: Nothing.
    """

    def __init__(self, steps: SteppedSchedule, names: FreshNames) -> None:
        self._steps, self._names = steps, names
        self._sizes: list[Expr] = []  # of the weight, for each gate that can be perturbed
        self.decide: Block = (
            Assign(LEFT, op("%", LEFT - 1, _modulus(steps.edges))),
            If(op("==", LEFT, 0), (Assign(PERTURBED, Const(1)),)),
        )
        self.pass_over: Block = ()

    def perturb(self, rule: Perturbation, factor: Expr) -> Block:
        """Apply the rule, and note the gate and the variables that `factor` reads at this time."""
        kept: dict[Expr, Var] = {
            var: self._names.variable(f"{var.name}_then", var.real) for var in variables_in(factor)
        }
        self._sizes.append(substitute(factor, lambda x: kept.get(x, x)) * rule.size)
        return (
            *map(Assign, kept.values(), kept),
            *(x for x in rule.body if x != TOSS),
            Assign(SITE, Const(len(self._sizes))),
        )

    def around(self, body: Block) -> Block:
        """The whole program's body, from the transformed one."""
        steps = self._steps
        mu = op("lookup", STEP, *(x or 1.0 for x in steps.masses / steps.widths))
        weight = op("lookup", SITE, 0.0, *self._sizes) * (Const(1) - MINUS * 2) / mu
        draw = Choose(STEP, tuple(map(Const, steps.masses))), *within_step(tuple(steps.edges))
        return (*draw, TOSS, *body, Assign(WEIGHT, weight))


def without_clashes(program: Program, reserved: Sequence[Var]) -> tuple[Program, FreshNames]:
    """The program with new names for the variables that have reserved ones, and further names."""
    names = {var.name for var in reserved}
    fresh = FreshNames([*names, *program.variables])
    clashes = names & {var.name for var in program.variables}
    return renamed(program, {name: fresh.name(name) for name in sorted(clashes)}), fresh


@lru_cache(maxsize=64)
def within_step(edges: tuple[int, ...]) -> Block:
    """Set `LEFT` to an occurrence of the step `STEP`, each as likely as the next.

    This is done before the shot starts, while every qubit is free to toss.
    """
    digits = [(high - low).bit_length() - 1 for low, high in pairwise(edges)] + [0]
    leading = [edge >> n for edge, n in zip(edges, digits, strict=True)]
    start = Assign(LEFT, op("lookup", STEP, *leading))
    if not any(digits):
        return (start,)
    shift = Assign(LEFT, op("%", LEFT * 2 + BIT, _modulus(edges)))
    digit = Choose(BIT, (Const(0.5), Const(0.5))), shift, Assign(BITS, op("max", BITS - 1, 0))
    digits_loop = While((), BITS, digit, max(digits), internal=True)
    return start, Assign(BITS, op("lookup", STEP, *digits)), digits_loop


def _modulus(edges: Sequence[int]) -> int:
    """The countdown wraps round as a register of bits does, which shows a compiler its width."""
    return 1 << edges[-1].bit_length()


def stepped_schedule(program: Program, index: Target, options: EstimatorOptions) -> SteppedSchedule:
    """The options' distribution, for a machine that has only integers."""
    limit = max_occurrences(program.body, index)
    return SteppedSchedule.near(schedule(options, limit), limit)


def differential_at(
    program: Program,
    values: Sequence[float],
    index: int,
    options: EstimatorOptions,
    integers: bool = False,
) -> Differential:
    """The differential program for an export, which must give the whole derivative by itself.

    It adds the tangents, and refuses a parameter that acts outside gates and channels, or whose
    share grows too fast at these values.
    """
    if draws := Dependence(program).moving_draws({index}):
        where = min(x.where for x in draws)
        raise UnsupportedValueError(
            f"A probability of {where} depends on {program.parameters[index]}. That derivative "
            "comes from unperturbed shots, so no one differential program gives the gradient. "
            "Take it from a device, by qml.grad."
        )
    program = with_tangents(program, {index})[0]
    if var := next((var for var in program.outputs if var.tangents), None):
        raise UnsupportedValueError(
            f"The output `{var.name}` is computed from {program.parameters[index]}, and no weight "
            "of a differential program covers that. Return the plain counts instead."
        )
    for s in walk(program.body):
        if isinstance(s, Gate) and s.angle and occurs(s, index):
            require_slow_growth(program, values, s, [derivative(s.angle, index)])
    proposal = stepped_schedule(program, index, options) if integers else None
    return differential(program, index, options, proposal=proposal)
