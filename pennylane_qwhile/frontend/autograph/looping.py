"""A loop that an outcome ends: one round is recorded, on variables for what the rounds pass on."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from pennylane.queuing import QueuingManager

from ..compat.stack import user_line
from ..loops import record_loop
from ..tracing.expressions import Kind, widest
from ..tracing.rounds import StrictWatch
from ..tracing.values import Value, operand
from .carried import (
    ONLY_NUMBERS,
    Block,
    Home,
    Names,
    NoReturnValue,
    State,
    Tree,
    difference,
    freeze,
    is_number,
    kind_of,
    negated,
)


class Checkpoint:
    """A moment of the recording, to go back to."""

    def __init__(self, names: Names) -> None:
        self._names, self.state, self._queued = names, names.read(), _queued()

    def restore(self) -> None:
        """Give the names their values again, and take what has come since off the queue."""
        self._names.write(self.state)
        kept = set(map(id, self._queued))
        for item in _queued():
            if id(item) not in kept:
                QueuingManager.remove(item)


def _queued() -> list[object]:
    queue = QueuingManager.active_context()
    return [] if queue is None else queue.queue


class _Again(BaseException):
    """The round has shown that its variables must be others. This is no error."""


class _Carried(NamedTuple):
    """A name's value as a round starts. Each leaf that is a number has a home."""

    tree: Tree
    homes: dict[int, Home]


class Loop:
    """`test` gives a truth value. With `tests_first` it is the guard, and otherwise ends the round.

    The `needed` names are those that a round may read before it sets them.
    """

    def __init__(
        self,
        test: Block,
        body: Block,
        names: Names,
        needed: Collection[str],
        tests_first: bool,
        word: str,
    ) -> None:
        self._test, self._body, self._names, self._tests_first = test, body, names, tests_first
        self._word, self._where = f"`{word}`", str(user_line())
        self._title = f"the {self._word} at {self._where}"
        self._start = Checkpoint(names)
        self._values = {x: value for x, value in self._start.state.values.items() if x in needed}
        self._kinds: dict[tuple[str, int], Kind] = {}
        self._carried: dict[str, _Carried] = {}
        self._exit: State | None = None
        self._lost = dict.fromkeys(
            names.cells.keys() - self._values.keys(),
            f"only {self._title} sets it, which may not have done so yet. Give it a value before.",
        )

    def record(self, watch: StrictWatch) -> None:
        """Queue the loop. An integer that turns real takes a second attempt."""
        guard, body = (self._guard, self._rest) if self._tests_first else (None, self._round)
        while self._exit is None:
            try:
                self._declare()
                with self._names.trace.under_an_outcome(self._title):
                    record_loop(self._word, self._where, None, guard, body, watch)
            except (Exception, _Again) as error:
                self._start.restore()
                self._exit = None
                if not isinstance(error, _Again):
                    raise
        self._names.write(self._names.refreshed(self._exit))
        self._names.trace.lost |= self._lost

    def _declare(self) -> None:
        """Put the numbers that the first round starts with into variables."""
        self._carried = {}
        for name, value in self._values.items():
            tree = Tree.of(value)
            numbers = (k for k, x in enumerate(tree.leaves) if is_number(x))
            homes = {k: self._home(name, k, tree.leaves[k]) for k in numbers}
            self._carried[name] = _Carried(tree, homes)
            freeze(value if homes else None)

    def _home(self, name: str, number: int, leaf: object) -> Home:
        value = operand(leaf, f"`{name}`, which {self._title} changes,")
        kind = widest([kind_of(value), self._kinds.get((name, number), "bool")])
        home = self._start.state.homes.get(self._names.key(name, number))
        if home is None or not home.suits(value, kind):
            return Home.new(self._names.cells[name], value, kind)
        home.store(leaf, home)
        return home

    def _read_variables(self, state: State) -> None:
        """Go to this state, but with the carried names read from their variables."""
        values, homes = dict(state.values), dict(state.homes)
        for name, (tree, own) in self._carried.items():
            leaves = list(tree.leaves)
            for k, home in own.items():
                homes[self._names.key(name, k)] = home = home.read()
                leaves[k] = home.latest
            values[name] = tree.filled(leaves) if own else values.get(name, self._values[name])
        self._names.write(State(values, homes))

    def _begin(self) -> None:
        self._names.trace.lost |= self._lost
        self._read_variables(State({}, self._start.state.homes))

    def _guard(self) -> Value:
        self._begin()
        condition = operand(self._test())
        self._exit = self._exit or self._names.read()  # a later trial round is thrown away
        return condition

    def _rest(self) -> None:
        self._body()
        self._store()
        self._names.write(self._start.state)

    def _round(self) -> Value:
        self._begin()
        self._body()
        self._store()  # so that the test reads the variables themselves, and shows a bound
        has_ended = negated(operand(self._test()))
        self._store()
        self._exit = self._exit or self._names.read()
        self._names.write(self._start.state)
        return has_ended

    def _store(self) -> None:
        """Put what the names hold now into the variables."""
        state = self._names.read()
        fits = [self._fits(name, state) for name in self._carried]  # all, for one new attempt
        if not all(fits):
            raise _Again
        for name, (_, homes) in self._carried.items():
            leaves = Tree.of(state.values[name]).leaves
            freeze(state.values[name] if homes else None)
            for k, home in homes.items():
                home.store(leaves[k], state.homes.get(self._names.key(name, k)))
        self._read_variables(state)

    def _fits(self, name: str, state: State) -> bool:
        """Whether the name's variables can take its value. If not, change the next attempt's."""
        if name not in state.values:
            self._drop(name, self._names.trace.lost.get(name, f"{self._title} deletes it."))
            return False
        start, end = self._values[name], state.values[name]
        if isinstance(start, NoReturnValue) and not isinstance(end, NoReturnValue):
            tree = Tree.of(end)
            self._values[name] = tree.filled([_zero(x) if is_number(x) else x for x in tree.leaves])
            return False
        if reason := difference(start, end):
            self._drop(name, f"in the rounds of {self._title} it is {reason}. {ONLY_NUMBERS}")
            return False
        leaves, fits = Tree.of(end).leaves, True
        for k, home in self._carried[name].homes.items():
            self._kinds[name, k] = widest([home.kind, kind_of(operand(leaves[k]))])
            fits &= self._kinds[name, k] == home.kind
        return fits

    def _drop(self, name: str, reason: str) -> None:
        """In the next attempt the name has no value, and reading it is an error for this reason."""
        self._lost[name] = reason
        del self._values[name]


def _zero(like: object) -> Value:
    return operand(np.zeros(operand(like).shape, bool))
