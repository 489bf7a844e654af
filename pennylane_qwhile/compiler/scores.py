"""The derivative through a random choice whose probabilities depend on parameters.

A run that made choices of the probabilities p_1, ..., p_n has their product as a factor of its own
probability. So the derivative of a mean E[O] has the term E[(O - b) dS], where S is the sum of the
log p_i and b is any constant. dS is called the score.

That leaves out an outcome of probability 0 whose derivative is not 0, as no run takes it.
"""

from collections.abc import Collection
from dataclasses import replace

from ..errors import UnsupportedValueError
from ..language import Assign, Block, Choose, Expr, FreshNames, Program, Statement, Var, op, total
from .dependence import Dependence

# The probability that an outcome is given in place of 0. It changes results by about as much, and
# its square is the least that the exact engine follows.
_OPENING = 1e-12
# A derivative of a probability of 0 that is below this belongs to a sigmoid that has saturated.
SATURATED = 1e-12


def with_log_probability(program: Program) -> tuple[Program, Var | None]:
    """The program with a variable that adds up S, if any choice depends on a parameter."""
    if not (draws := Dependence(program).moving_draws()):
        return program, None
    names = FreshNames(program.variables)
    logarithm, drawn = names.variable("log_probability", real=True), names.variable("drawn")

    def rule(s: Statement) -> Block:
        if not (isinstance(s, Choose) and s in draws):
            return (s,)
        term = op("log", op("lookup", drawn, *s.probabilities))
        return replace(s, var=drawn), Assign(logarithm, logarithm + term), Assign(s.var, drawn)

    return program.rewritten(rule), logarithm


def with_open_outcomes(program: Program, parameters: Collection[int]) -> Program:
    """For an exact derivative: no outcome that these parameters can move has the probability 0."""
    draws = Dependence(program).moving_draws(parameters)

    def opened(p: Expr) -> Expr:
        return p + op("<", p, _OPENING**2) * _OPENING

    def rule(s: Statement) -> Block:
        if isinstance(s, Choose) and s in draws:
            return (replace(s, probabilities=tuple(map(opened, s.probabilities))),)
        return (s,)

    return program.rewritten(rule) if draws else program


def with_closed_outcomes(
    program: Program, parameters: Collection[int]
) -> tuple[Program, Var | None]:
    """For shots: the program with a variable that adds up the probabilities that are 0.

    Unless that variable's derivative is 0, the shots lack a part of the gradient.
    """
    if not (draws := Dependence(program).moving_draws(parameters)):
        return program, None
    closed = FreshNames(program.variables).variable("closed", real=True)

    def rule(s: Statement) -> Block:
        if not (isinstance(s, Choose) and s in draws):
            return (s,)
        zeros = total([op("if", op("<=", p, 0), p, 0.0) for p in s.probabilities])
        return Assign(closed, closed + zeros), s

    return program.rewritten(rule), closed


def closed_outcome() -> ValueError:
    """The error for shots that would lack a part of the gradient."""
    return UnsupportedValueError(
        "A trainable probability of qw.random, or a channel's computed strength, is exactly 0 or "
        "1. No shot takes the other outcome, which carries the derivative. Keep it between 0 and "
        "1, for example as a sigmoid, or leave out the shots."
    )
