"""Python's control flow. It runs as usual until a condition is a measurement value."""

import operator
from collections.abc import Callable, Collection, Iterable, Iterator, Sized
from functools import partial, reduce
from itertools import count
from types import CellType
from typing import NamedTuple

import numpy as np
from pennylane.queuing import QueuingManager

from ...errors import UnsupportedValueError
from ..compat.stack import user_line
from ..tracing.expressions import apply
from ..tracing.rounds import StrictWatch
from ..tracing.values import Value, computed, holds_values, operand
from .branching import branch
from .carried import Block, Names
from .looping import Checkpoint, Loop

Truth = bool | Value
_MOST_UNROLLED = 10_000  # items of an iterator, which may have no end
_ROUNDS = "the rounds"  # a name for the count of a `for`
_COMPARISONS: dict[str, Callable[..., object]] = {
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
}


def truth(x: object) -> Truth:
    """`bool(x)`."""
    if x is True or x is False or not holds_values(x):
        return bool(x)
    value = operand(x)
    if value.shape:
        value = operand(value.item()) if value.size == 1 else value
    return value if value.traced.kind == "bool" else value != 0


def not_(x: object) -> Truth:
    """`not x`."""
    holds = truth(x)
    return computed(partial(apply, "not"), holds) if isinstance(holds, Value) else not holds


def choose(
    test: object, blocks: tuple[Block, Block], names: Names, needed: Collection[str], word: str
) -> object:
    """The result of the first block if the test holds, and otherwise of the second."""
    if isinstance(holds := truth(test), Value):
        return branch(holds, blocks, names, needed, word)
    return blocks[not holds]()


def if_statement(
    test: object, then: Block, otherwise: Block, names: Collection[str], needed: Collection[str]
) -> object:
    """The blocks assign these `names`, of which later code may read the `needed` ones."""
    if isinstance(holds := truth(test), Value):
        return branch(holds, (then, otherwise), Names(names, (then, otherwise)), needed, "if")
    return then() if holds else otherwise()


def if_expression(test: object, then: Block, otherwise: Block, names: Collection[str]) -> object:
    """`then() if test else otherwise()`."""
    return if_statement(test, then, otherwise, names, names)


def and_(left: object, right: Block, names: Collection[str] = ()) -> object:
    """`left and right()`."""
    if not isinstance(holds := truth(left), Value):
        return right() if holds else left
    value = operand(left)
    return branch(holds, (right, value.dtype.type(0).item), Names(names, [right]), names, "and")


def or_(left: object, right: Block, names: Collection[str] = ()) -> object:
    """`left or right()`."""
    if not isinstance(holds := truth(left), Value):
        return left if holds else right()
    value = True if holds.traced == operand(left).traced else operand(left)
    return branch(holds, (lambda: value, right), Names(names, [right]), names, "or")


def compared(left: object, chain: tuple[tuple[str, Block], ...]) -> object:
    """A comparison, or a chain of them, each given by its name in `ast` and its right operand."""
    (name, operand_), *rest = chain
    right = operand_()
    if name in _COMPARISONS:
        result = _COMPARISONS[name](left, right)
    else:
        result = (_contains if name.endswith("In") else _is)(left, right)
        result = not_(result) if "Not" in name else result
    return and_(result, partial(compared, right, tuple(rest))) if rest else result


def _contains(x: object, items: Iterable[object]) -> Truth:
    has_values = isinstance(items, list | tuple) and any(map(holds_values, items))
    if not (has_values or holds_values(x) or holds_values(items)):
        return x in items  # type: ignore[operator]
    numbers = (y for y in items if not (y is None or isinstance(y, str)))
    return any_([operand(x) == y for y in numbers])


def _is(a: object, b: object) -> Truth:
    """A truth value may be tested by `is True`."""
    if isinstance(a, Value) and isinstance(b, bool) and a.dtype == bool:
        return a == b
    return a is b


def any_(items: Iterable[object]) -> Truth:
    """`any(items)`."""
    found: list[Value] = []
    for item in _taken(iter(items), partial(bool, found), "`any` or `all`"):
        if (holds := truth(item)) is True:
            return True
        if isinstance(holds, Value):
            found.append(holds)
    return reduce(operator.or_, found) if found else False


def all_(items: Iterable[object]) -> Truth:
    """`all(items)`."""
    return not_(any_(map(not_, items)))


def _taken(items: Iterator[object], may_stop: Callable[[], bool], word: str) -> Iterator[object]:
    """The items. Where an outcome may have stopped their use, getting one must do nothing."""
    for number in count():
        before = len(QueuingManager.active_context() or ())
        item = next(items, items)
        if may_stop() and len(QueuingManager.active_context() or ()) != before:
            raise UnsupportedValueError(
                f"An outcome can stop the {word} at {user_line()}, but its generator has gates or "
                "measurements, which would all run. Move them into a loop's body, or into a list."
            )
        if item is items:
            return
        if may_stop() and number >= _MOST_UNROLLED:
            raise UnsupportedValueError(
                f"An outcome can stop the {word} at {user_line()}, so all its items are recorded, "
                f"and there are over {_MOST_UNROLLED:,}. Use `while`, `range` or itertools.count."
            )
        yield item


class Repetition(NamedTuple):
    """A loop, with the names that its test and its body may read before they set them.

    `blocks` are the user's functions behind those two, whose Python state is watched. Where
    `by_test` is None, the first test stays outside the loop. `unrolled` records the remaining rounds
    one by one, for a body that can't do with variables, as one that takes its count for a wire.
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
        """That is possible unless Python state has changed."""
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


class Steps(NamedTuple):
    """A `range` whose ends may be measurement values, or that has no end."""

    start: int | Value
    stop: int | Value | None
    step: int

    def __iter__(self) -> Iterator[int]:  # type: ignore[override]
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
    if test is None and not isinstance(items, Steps):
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
            items = Steps(first, None, next(items) - first)
        if isinstance(items, Steps):
            self._count(items)
        elif isinstance(items, range):
            self._count(Steps(items.start, items.stop, items.step), items)
        else:
            self._unroll(items, is_new)

    def _holds(self) -> Truth:
        return True if self.test is None else truth(self.test())

    def _count(self, steps: Steps, known: range | None = None) -> None:
        """`known` has the items, unless they depend on an outcome or have no end."""
        rounds, length = CellType(0), None if known is None else len(known)

        def item() -> object:
            return steps.start + steps.step * rounds.cell_contents

        def has_item() -> object:
            if length is not None:
                return rounds.cell_contents < length
            return steps.stop is None or (operator.lt if steps.step > 0 else operator.gt)(
                item(), steps.stop
            )

        def one_round() -> None:
            self.body(item())
            done = rounds.cell_contents + 1
            is_capped = length is not None and isinstance(done, Value)  # which gives it a range
            rounds.cell_contents = np.minimum(done, length) if is_capped else done

        def test() -> object:
            return and_(has_item(), self._holds)

        names = Names((), (), {**self.names.cells, _ROUNDS: rounds})
        needed = names.cells.keys() if self.test else {*self.by_body, *self.afterwards, _ROUNDS}
        by_body = {*self.by_body, _ROUNDS}
        rest = (lambda: self._unroll(known[rounds.cell_contents :], True)) if known else None
        Repetition(test, one_round, names, needed, by_body, self.blocks, "for", rest).run()

    def _unroll(self, items: Iterable[object], is_new: bool) -> None:
        holds = self._holds()
        for item in _taken(iter(items), lambda: isinstance(holds, Value), "`for`"):
            blocks = partial(self.body, item), _nothing
            choose(holds, blocks, self.names, self.names.cells.keys(), "for")
            if (holds := self._holds()) is False:
                return
            if isinstance(holds, Value) and not (is_new or isinstance(items, Sized)):
                raise UnsupportedValueError(
                    f"An outcome can stop the `for` at {user_line()}, but its iterator would be "
                    "used up whatever the outcome. Go through a list."
                )
