"""The classical states that a program can pass through, and the moves between them."""

from collections.abc import Iterator, Sequence
from math import inf, isfinite
from typing import NamedTuple

import numpy as np

from ...language import Assign, Choose, Discard, Expr, Fail, Measure, Program, Var, evaluate
from ...language.ranges import variable_ranges
from .code import Instruction, final_reads, instructions
from .counts import Question, as_step, fold

MAX_STATES = 250_000
START, OVERFLOW = -1, -2  # in place of an instruction's number

# For each variable that a move changes: whether it keeps its old value, and what is added.
Changes = dict[str, tuple[bool, float]]
Action = tuple[int, int | None]  # an instruction's number, and the outcome that it had


class Move(NamedTuple):
    """How a state is reached from the state `source`."""

    source: int
    action: Action | None
    probability: float
    changes: Changes


class TooManyStates(ValueError):
    """The classical part of the program is too large to list."""


class States:
    """Lists the states at instructions that act on qubits, draw at random or start a loop.

    A variable without a bound or a fold leaves for `OVERFLOW` when it passes `cap`.
    """

    def __init__(
        self,
        program: Program,
        questions: Sequence[Question],
        values: Sequence[float],
        table: np.ndarray,
        cap: int,
    ) -> None:
        self.code, entry = instructions(program.body, questions)
        self._values, self._table, self._cap = values, table, cap
        ranges = variable_ranges(program)
        needed = {var for instruction in self.code for var in instruction.concrete}
        self._unbounded = {var for var in needed if inf in map(abs, ranges.get(var, ()))}
        last = final_reads(questions)
        self._folds = {
            var: found
            for var in self._unbounded
            if (found := fold(var, program, last, ranges, values))
        }
        zeros = dict.fromkeys([*program.variables, *self.code[0].moments, *needed], 0.0)
        self.places: list[int] = [START]
        self.stores: list[dict[Var, float]] = [zeros]
        self.arrivals: list[list[Move]] = [[]]
        self._numbers: dict[tuple[float, ...], int] = {}
        self._advance(entry, dict(zeros), Move(0, None, 1.0, {}))
        for number, place in enumerate(self.places):  # which grows meanwhile
            if place >= 0 and (after := self.code[place].next) is not None:
                for store, move in self._moves(number, place):
                    self._advance(after, store, move)

    def known(self, number: int) -> dict[str, float]:
        """The variables whose true values this state holds."""
        store = self.stores[number]
        return {var.name: x for var, x in store.items() if not number or var not in self._folds}

    def value(self, expr: Expr, store: dict[Var, float]) -> float:
        """The value of an expression in a state."""
        return float(evaluate(expr, self._values, store, self._table))

    def _moves(self, number: int, place: int) -> Iterator[tuple[dict[Var, float], Move]]:
        instruction, store = self.code[place], self.stores[number]
        action, after = instruction.action, self.code[instruction.next or 0]
        if isinstance(action, Choose):
            for k, expr in enumerate(action.probabilities):
                if (probability := self.value(expr, store)) > 0:
                    changes = {action.var.name: (False, float(k))}
                    yield {**store, action.var: k}, Move(number, None, probability, changes)
        elif isinstance(action, Measure) and action.var in after.concrete | after.moments:
            assert action.var is not None
            for m in range(action.outcomes):
                changes = {action.var.name: (False, float(m))}
                yield {**store, action.var: m}, Move(number, (place, m), 1.0, changes)
        else:
            yield dict(store), Move(number, None if action is None else (place, None), 1.0, {})

    def _advance(self, place: int, store: dict[Var, float], move: Move) -> None:
        """Run the purely classical instructions, and record where they lead."""
        while place >= 0 and isinstance((at := self.code[place]).action, Expr | Assign):
            assert at.next is not None
            if isinstance(at.action, Assign):
                place = self._assign(at.action, at.next, store, move.changes)
            else:
                assert isinstance(at.action, Expr) and at.other is not None
                place = at.next if self.value(at.action, store) else at.other
        kept = {var: store[var] for var in self.code[place].concrete} if place >= 0 else {}
        number = self._numbers.setdefault((place, *kept.values()), len(self.places))
        if number == len(self.places):
            if number > MAX_STATES:
                raise TooManyStates
            self.places.append(place)
            self.stores.append(kept)
            self.arrivals.append([])
        self.arrivals[number].append(move)

    def _assign(self, assign: Assign, after: int, store: dict[Var, float], changes: Changes) -> int:
        var, needs = assign.var, self.code[after]
        if var not in needs.concrete and var not in needs.moments:
            return after
        adds, expr = as_step(assign)
        amount = self.value(expr, store)
        if not isfinite(amount):
            return self._failure(f"The variable {var.name!r} is set to {amount}.")
        keeps, earlier = changes.get(var.name, (True, 0.0))
        changes[var.name] = (keeps, earlier + amount) if adds else (False, amount)
        if var in needs.concrete:
            store[var] = store[var] + amount if adds else amount
            if var in self._folds:
                store[var] = self._folds[var](store[var])
            elif var in self._unbounded and abs(store[var]) > self._cap:
                return OVERFLOW
        return after

    def _failure(self, message: str) -> int:
        self.code.append(Instruction(Fail(message)))
        return len(self.code) - 1

    def ending(self, number: int) -> Discard | Fail | None:
        """The statement that stops a run early in this state, if one does."""
        action = self.code[self.places[number]].action if self.places[number] > 0 else None
        return action if isinstance(action, Discard | Fail) else None
