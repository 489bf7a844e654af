"""Random choices by tossing a qubit, as adaptive QIR has no random numbers.

The simulator's read-out noise would be cheaper, but it draws the very numbers that the
measurements draw.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ..language import (
    Assign,
    Block,
    Choose,
    Const,
    Expr,
    Gate,
    If,
    Measure,
    Program,
    Reset,
    Statement,
    Var,
    While,
    op,
    walk,
)
from .fusion import total
from .status import fresh_names

Zeros = frozenset[int]  # the qubits that are certainly at zero


def with_coins(program: Program) -> Program:
    """Replace every `Choose`. It borrows a qubit at zero, since a new one slows all gates."""
    spare = len(program.qubits)
    body = _Tosser(program).block(program.body, frozenset(range(spare + 1)))
    needed = any(s == Reset(spare) for s in walk(body))
    return replace(program, qubits=program.qubits + ("coin",) * needed, body=body)


class _Tosser:
    def __init__(self, program: Program) -> None:
        names = fresh_names(program, "coin")
        self._chance, self._heads = Var(next(names), real=True), Var(next(names))

    def block(self, block: Block, zeros: Zeros) -> Block:
        result: list[Statement] = []
        for statement in block:
            result += self._statement(statement, zeros)
            zeros = _after((statement,), zeros)
        return tuple(result)

    def _statement(self, s: Statement, zeros: Zeros) -> Block:
        match s:
            case Choose(var, odds):
                return (*self._bisection(var, odds, 0, min(zeros)), Reset(min(zeros)))
            case If(condition, then, otherwise):
                return (If(condition, self.block(then, zeros), self.block(otherwise, zeros)),)
            case While(guard, _, body):
                zeros = _before_guard(s, zeros)
                body = self.block(body, _after(guard, zeros))
                return (replace(s, guard=self.block(guard, zeros), body=body),)
        return (s,)

    def _bisection(self, var: Var, odds: Sequence[Expr], first: int, coin: int) -> Block:
        if len(odds) == 1:
            return (Assign(var, Const(first)),)
        half = len(odds) // 2
        low = self._bisection(var, odds[:half], first, coin)
        high = self._bisection(var, odds[half:], first + half, coin)
        share = Assign(self._chance, total(odds[:half]) / total(odds))
        return share, self._tosses(coin), If(op(">", self._chance, 0), low, high)

    def _tosses(self, coin: int) -> While:
        """A fair game that takes the chance to 1 or 0: exact, and two tosses long on average."""
        chance, heads = self._chance, self._heads
        toss = Gate("h", (coin,)), Measure(heads, (coin,)), Assign(chance, chance * 2 - heads)
        undecided = op("and", op(">", chance, 0), op("<", chance, 1))
        return While((), undecided, toss, max_rounds=2)  # the mean: only `costs` reads it here


def _after(block: Block, zeros: Zeros) -> Zeros:
    for s in block:
        match s:
            case Reset(qubit):
                zeros |= {qubit}
            case Gate(targets=changed) | Measure(qubits=changed):
                zeros -= set(changed)
            case If(_, then, otherwise):
                zeros = _after(then, zeros) & _after(otherwise, zeros)
            case While(guard):
                zeros = _after(guard, _before_guard(s, zeros))
    return zeros


def _before_guard(loop: While, zeros: Zeros) -> Zeros:
    """One round settles it, as each qubit's fate is independent of the others'."""
    return zeros & _after(loop.guard + loop.body, zeros)
