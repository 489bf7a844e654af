"""`while` and `for`. They run in Python until an outcome decides whether they go on."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sized
from functools import partial
from itertools import count
from types import CellType
from typing import NamedTuple

import numpy as np

from ...errors import UnsupportedValueError
from ..compat.stack import user_line
from ..tracing.rounds import StrictWatch
from ..tracing.values import Value
from .branching import branch
from .carried import Block, Names
from .conditions import Truth, and_, choose, stoppable_items, truth
from .looping import Checkpoint, Loop

_ROUNDS = "the rounds"  # a name for the count of a `for`


class Repetition(NamedTuple):
    """A loop, with the names that its test and its body may read before they set them.

    `blocks` are the user's functions behind those two, whose Python state is watched. Where
    `by_test` is None, the first test stays outside the loop. `unrolled` records the remaining
    rounds one by one, for a body that can't do with variables, as where its count is a wire.
    """

    test: Block
    body: Block
    names: Names
    by_test: Collection[str] | None
    by_body: Collection[str]
    blocks: Collection[Block]
    word: str
    unrolled: Callable[[], None] | None = None

    def run(self) -> None:
        """Run it in Python, until the test gives a measurement value.

        If the first test or the first round leads to that, it is taken back and recorded as part of
        the loop. So its gates stand in the program once.
        """
        start, watch = Checkpoint(self.names), StrictWatch(self.blocks)
        holds = self._holds()
        if isinstance(holds, Value) and self.by_test is not None and self._take_back(start, watch):
            Loop(self._holds, self.body, self.names, self.by_test, True, self.word).record(watch)
            return
        if holds is True:
            start = Checkpoint(self.names)
            self.body()
            holds = self._holds()
            if isinstance(holds, Value) and self._take_back(start, watch):
                self._or_unrolled(self._record_rounds)
                return
        while holds is True:
            self.body()
            holds = self._holds()
        if isinstance(holds, Value):
            blocks = self._record_rounds, _nothing
            everything = self.names.cells.keys()
            self._or_unrolled(partial(branch, holds, blocks, self.names, everything, self.word))

    def _or_unrolled(self, record: Block) -> None:
        if self.unrolled is None:
            record()
            return
        watch, escaped = StrictWatch(self.blocks), self.names.trace.escaped
        try:
            record()
        except Exception:
            if watch.changed() is not None:
                raise
        else:
            return
        self.names.trace.escaped = escaped
        self.unrolled()

    def _holds(self) -> Truth:
        return truth(self.test())

    def _record_rounds(self) -> None:
        loop = Loop(self._holds, self.body, self.names, self.by_body, False, self.word)
        loop.record(StrictWatch(self.blocks))

    def _take_back(self, start: Checkpoint, watch: StrictWatch) -> bool:
        """Undo what was recorded since `start`, unless Python state changed. Says if it did."""
        now = self.names.read()
        self.names.write(start.state)
        if watch.changed() is not None:
            self.names.write(now)
            return False
        start.restore()
        return True


def _nothing() -> None:
    pass


def while_statement(
    test: Block,
    body: Block,
    names: Collection[str],
    by_test: Collection[str] | None,
    by_body: Collection[str],
) -> None:
    """`while test(): body()`. See `Repetition`."""
    blocks = test, body
    Repetition(test, body, Names(names, blocks), by_test, by_body, blocks, "while").run()


class OpenRange(NamedTuple):
    """A `range` whose ends may be measurement values, or that has no end."""

    start: int | Value
    stop: int | Value | None
    step: int

    def __iter__(self) -> Iterator[int]:
        raise UnsupportedValueError(
            f"The range at {user_line()} depends on an outcome, so only a `for` statement can go "
            "through it. A list of its length is not possible."
        )


def for_statement(
    items: Iterable[object],
    is_new: bool,
    test: Block | None,
    body: Block,
    names: Collection[str],
    needed: tuple[Collection[str], Collection[str]],
) -> None:
    """`body(item)` for each item, while `test()` holds. Nothing else has the items if `is_new`.

    `needed` has the names that a round may read before it sets them, and those that later code may.
    """
    if test is None and not isinstance(items, OpenRange):
        for item in items:
            body(item)
        return
    blocks = [body] if test is None else [test, body]
    For(test, body, Names(names, blocks), *needed, blocks).run(items, is_new)


class For(NamedTuple):
    """A `for` loop that an outcome may end. See `for_statement` and `Repetition`."""

    test: Block | None
    body: Block
    names: Names
    by_body: Collection[str]
    afterwards: Collection[str]
    blocks: Collection[Block]

    def run(self, items: Iterable[object], is_new: bool) -> None:
        """A range becomes a loop. Other items each get a branch, as do wires from a range."""
        if isinstance(items, count) and is_new:
            first = next(items)
            items = OpenRange(first, None, next(items) - first)
        if isinstance(items, OpenRange):
            self._count(items)
        elif isinstance(items, range):
            self._count(OpenRange(items.start, items.stop, items.step), items)
        else:
            self._unroll(items, is_new)

    def _holds(self) -> Truth:
        return True if self.test is None else truth(self.test())

    def _count(self, steps: OpenRange, known: range | None = None) -> None:
        """`known` has the items, unless they depend on an outcome or have no end."""
        rounds, length = CellType(0), None if known is None else len(known)

        def item() -> int | Value:
            return steps.start + steps.step * rounds.cell_contents

        def has_item() -> object:
            if length is not None:
                return rounds.cell_contents < length
            if steps.stop is None:
                return True
            return item() < steps.stop if steps.step > 0 else item() > steps.stop

        def one_round() -> None:
            self.body(item())
            done = rounds.cell_contents + 1
            if length is not None and isinstance(done, Value):
                done = np.minimum(done, length)  # which shows its range
            rounds.cell_contents = done

        def test() -> object:
            return and_(has_item(), self._holds)

        names = Names((), (), {**self.names.cells, _ROUNDS: rounds})
        needed = names.cells.keys() if self.test else {*self.by_body, *self.afterwards, _ROUNDS}
        by_body = {*self.by_body, _ROUNDS}
        rest = (lambda: self._unroll(known[rounds.cell_contents :], True)) if known else None
        Repetition(test, one_round, names, needed, by_body, self.blocks, "for", rest).run()

    def _unroll(self, items: Iterable[object], is_new: bool) -> None:
        holds = self._holds()
        for item in stoppable_items(iter(items), lambda: isinstance(holds, Value), "`for`"):
            blocks = partial(self.body, item), _nothing
            choose(holds, blocks, self.names, self.names.cells.keys(), "for")
            if (holds := self._holds()) is False:
                return
            if isinstance(holds, Value) and not (is_new or isinstance(items, Sized)):
                raise UnsupportedValueError(
                    f"An outcome can stop the `for` at {user_line()}, but its iterator would be "
                    "used up whatever the outcome. Go through a list."
                )
