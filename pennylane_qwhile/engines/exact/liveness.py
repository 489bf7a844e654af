"""For each instruction, the variables that still matter there."""

from collections.abc import Sequence
from typing import NamedTuple

from ...language import Assign, Choose, Expr, Statement, Var, variables_in, written
from ..flat import Instruction
from ..requests import MeasurementRequest
from .counts import as_step, atoms


class Live(NamedTuple):
    """What follows needs the values of the variables in `concrete`, and of `moments` only those."""

    concrete: frozenset[Var] = frozenset()
    moments: frozenset[Var] = frozenset()


def final_reads(requests: Sequence[MeasurementRequest]) -> list[Expr]:
    """The expressions whose values the requests need."""
    parts = [x for request in requests for x in atoms(request.weight) if not isinstance(x, Var)]
    return parts + [request.level for request in requests]


def liveness(code: Sequence[Instruction], requests: Sequence[MeasurementRequest]) -> list[Live]:
    """The variables that matter just before each instruction."""
    moments = frozenset(x for q in requests for x in atoms(q.weight) if isinstance(x, Var))
    live = [Live(frozenset(variables_in(*final_reads(requests))), moments)]
    live += [Live()] * (len(code) - 1)
    while True:
        before = list(live)
        for place, instruction in enumerate(code[1:], 1):
            live[place] = _before(instruction, live)
        if live == before:
            return live


def _before(instruction: Instruction, live: Sequence[Live]) -> Live:
    following = [live[i] for i in (instruction.next, instruction.other) if i is not None]
    concrete = {var for x in following for var in x.concrete}.union(instruction.inputs)
    moments = {var for x in following for var in x.moments}
    action = instruction.action
    if isinstance(action, Expr):
        concrete.update(variables_in(action))
    elif isinstance(action, Assign):
        adds, amount = as_step(action)
        needed = action.var in concrete or action.var in moments
        if not adds:
            concrete.discard(action.var)
            moments.discard(action.var)
        concrete.update(variables_in(amount) if needed else ())
    elif isinstance(action, Statement) and (var := written(action)):
        concrete.discard(var)
        moments.discard(var)
        concrete.update(variables_in(*action.probabilities) if isinstance(action, Choose) else ())
    return Live(frozenset(concrete), frozenset(moments))
