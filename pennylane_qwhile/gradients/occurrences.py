"""Where a parameter occurs in a program, and how often."""

from collections.abc import Callable, Sequence
from math import inf

from ..language import (
    Assign,
    Block,
    Choose,
    Const,
    Gate,
    If,
    Program,
    Statement,
    While,
    derivative,
    parameters_in,
    reads,
    walk,
)
from .generators import width


def occurs(statement: Statement, index: int) -> bool:
    """Whether this is a rotation by the parameter, and more than a global phase."""
    return (
        isinstance(statement, Gate)
        and statement.angle is not None
        and derivative(statement.angle, index) != Const(0)
        and width(statement) > 0
    )


def max_occurrences(block: Block, index: int) -> float:
    """How often one shot can meet the parameter; infinite in a loop without a bound."""
    return _count(block, [index], lambda x: inf if x.max_rounds is None else x.max_rounds)


def running_count(block: Block, indices: Sequence[int]) -> int:
    """The paper's RC: the most occurrences when every loop runs one round, and its guard twice."""
    return int(_count(block, indices, lambda loop: 1))


def loop_count(block: Block) -> int:
    """The paper's LC: the number of loops. One in a guard counts twice, as the guard does."""
    loops = [s for s in walk(block) if isinstance(s, While)]
    return len(loops) + sum(loop_count(loop.guard) for loop in loops)


def _count(block: Block, indices: Sequence[int], rounds: Callable[[While], float]) -> float:
    total = 0.0
    for s in block:
        if isinstance(s, If):
            total += max(_count(s.then, indices, rounds), _count(s.otherwise, indices, rounds))
        elif isinstance(s, While):
            guard, body = _count(s.guard, indices, rounds), _count(s.body, indices, rounds)
            total += guard + (rounds(s) * (guard + body) if guard + body and rounds(s) else 0)
        else:
            total += any(occurs(s, index) for index in indices)
    return total


def require_only_angles(program: Program, indices: set[int]) -> None:
    """Refuse parameters that reach the results through a classical variable."""
    for statement in walk(program.body):
        for expr in reads(statement) if isinstance(statement, Assign | Choose) else ():
            for index in parameters_in(expr) & indices:
                if derivative(expr, index) != Const(0):
                    raise ValueError(
                        "Cannot differentiate by a parameter that is stored in the classical "
                        f"variable {statement.var.name!r}. "  # type: ignore[union-attr]
                        "Use it in gate angles and comparisons only."
                    )
