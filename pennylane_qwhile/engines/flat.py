"""A program as numbered instructions, for the engines that step through it in Python."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from ..language import (
    Block,
    Const,
    Discard,
    Expr,
    Fail,
    Gate,
    If,
    Param,
    Statement,
    Var,
    While,
    substitute,
    variables_in,
)

END = 0


@dataclass
class Instruction:
    """`action` is a run of gates, a test, a loop's head (None) or a simple statement.

    A test goes on at `next` if it holds and at `other` if not. A run's angles and their derivatives
    depend on the variables in `inputs`.
    """

    action: tuple[Gate, ...] | Expr | Statement | None
    next: int | None = None
    other: int | None = None
    loop: While | None = None  # at a loop's head and at its test
    span: range = range(0)  # at its head, that loop's instructions
    inputs: tuple[Var, ...] = ()


def flattened(body: Block) -> tuple[list[Instruction], int]:
    """The instructions, and the number of the first."""
    code = [Instruction(None)]
    return code, _emit(code, body, END)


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
            test = add(Instruction(s.condition, _emit(code, s.body, head), after, s))
            code[head].next, after = _emit(code, s.guard, test), head
            code[head].span = range(head, len(code))
        elif isinstance(s, tuple):
            read = variables_in(*(gate.angle for gate in s if gate.angle))
            tangents = (x for var in read for _, x in var.tangents)
            after = add(Instruction(s, after, inputs=(*read, *tangents)))
        else:
            after = add(Instruction(s, None if isinstance(s, Discard | Fail) else after))
    return after


def gates_at(
    gates: Sequence[Gate], store: Mapping[Var, float], values: Sequence[float]
) -> tuple[Gate, ...]:
    """The gates with the variables' values in their angles, and to first order the parameters'."""

    def leaf(x: Expr) -> Expr:
        if not isinstance(x, Var):
            return x
        changes = ((Param(i) - values[i]) * store[tangent] for i, tangent in x.tangents)
        return sum(changes, start=Const(float(store[x])))

    return tuple(replace(g, angle=substitute(g.angle, leaf)) if g.angle else g for g in gates)
