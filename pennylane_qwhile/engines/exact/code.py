"""A program as numbered instructions, each with the variables that still matter there."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby

from ...language import (
    Assign,
    Block,
    Choose,
    Discard,
    Expr,
    Fail,
    Gate,
    If,
    Statement,
    Var,
    While,
    variables_in,
    written,
)
from .counts import Question, as_step, atoms

END = 0


@dataclass
class Instruction:
    """`action` is a run of gates, a test, a loop's head (None) or a simple statement.

    A test goes on at `next` if it holds and at `other` if not. What follows needs the values of
    the variables in `concrete`, and only the moments of those in `moments`.
    """

    action: tuple[Gate, ...] | Expr | Statement | None
    next: int | None = None
    other: int | None = None
    loop: While | None = None  # at a loop's head
    span: range = range(0)  # that loop's instructions
    concrete: frozenset[Var] = field(default_factory=frozenset)
    moments: frozenset[Var] = field(default_factory=frozenset)


def final_reads(questions: Sequence[Question]) -> list[Expr]:
    """The expressions whose values the questions need."""
    parts = [x for question in questions for x in atoms(question.weight) if not isinstance(x, Var)]
    return parts + [question.level for question in questions]


def instructions(body: Block, questions: Sequence[Question]) -> tuple[list[Instruction], int]:
    """The instructions, and the number of the first."""
    moments = frozenset(x for q in questions for x in atoms(q.weight) if isinstance(x, Var))
    concrete = frozenset(variables_in(*final_reads(questions)))
    code = [Instruction(None, concrete=concrete, moments=moments)]
    entry = _emit(code, body, END)
    while any([_update(code, instruction) for instruction in code[1:]]):  # noqa: C419
        pass
    return code, entry


def _emit(code: list[Instruction], block: Block, after: int) -> int:
    def add(instruction: Instruction) -> int:
        code.append(instruction)
        return len(code) - 1

    actions: list[tuple[Gate, ...] | Statement] = []
    for unitary, group in groupby(block, lambda s: isinstance(s, Gate)):
        statements = list(group)
        actions += [tuple(s for s in statements if isinstance(s, Gate))] if unitary else statements
    for s in reversed(actions):
        if isinstance(s, If):
            branches = _emit(code, s.then, after), _emit(code, s.otherwise, after)
            after = add(Instruction(s.condition, *branches))
        elif isinstance(s, While):
            head = add(Instruction(None, loop=s))
            test = add(Instruction(s.condition, _emit(code, s.body, head), after))
            code[head].next, after = _emit(code, s.guard, test), head
            code[head].span = range(head, len(code))
        else:
            after = add(Instruction(s, None if isinstance(s, Discard | Fail) else after))
    return after


def _update(code: list[Instruction], instruction: Instruction) -> bool:
    """One step of the liveness analysis; whether it found anything new."""
    following = [code[i] for i in (instruction.next, instruction.other) if i is not None]
    concrete = {var for x in following for var in x.concrete}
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
    changed = (concrete, moments) != (instruction.concrete, instruction.moments)
    instruction.concrete, instruction.moments = frozenset(concrete), frozenset(moments)
    return changed
