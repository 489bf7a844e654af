"""PennyLane's `while_loop`, `for_loop` and `cond`, with carried values and results."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from types import CellType

from pennylane.operation import Operator
from pennylane.queuing import QueuingManager

from ...errors import UnsupportedValueError
from ..compat.stack import user_line
from .carried import Block, Names
from .conditions import choose
from .repetition import For, OpenRange, Repetition


class _Arguments:
    """What one round of a loop returns to the next."""

    def __init__(self, values: Sequence[object], word: str) -> None:
        self._word = word
        cells = {f"argument {k} of {word}": CellType(x) for k, x in enumerate(values)}
        self.names = Names((), (), cells)

    def get(self) -> list[object]:
        values = self.names.read().values
        for name in self.names.cells.keys() - values.keys():
            raise UnsupportedValueError(f"The {name} is read, but {self.names.trace.lost[name]}")
        return list(values.values())

    def set(self, returned: object) -> None:
        cells = list(self.names.cells.values())
        values = [returned] * len(cells) if len(cells) < 2 else returned
        if not (isinstance(values, list | tuple) and len(values) == len(cells)):
            raise ValueError(
                f"The body of the {self._word} at {user_line()} must return {len(cells)} values, "
                "one for each argument."
            )
        for cell, value in zip(cells, values, strict=True):
            cell.cell_contents = value

    def result(self) -> object:
        values = self.get()
        return tuple(values) if len(values) > 1 else values[0] if values else None


def while_loop(test: Block, body: Block, *start: object) -> object:
    """What calling a `qml.while_loop` gives."""
    arguments = _Arguments(start, word := "qml.while_loop")

    def one_round() -> None:
        arguments.set(body(*arguments.get()))

    def guard() -> object:
        return test(*arguments.get())

    needed = arguments.names.cells.keys()
    Repetition(guard, one_round, arguments.names, needed, needed, (test, body), word).run()
    return arguments.result()


def for_loop(items: range | OpenRange, body: Block, *start: object) -> object:
    """What calling a `qml.for_loop` gives."""
    arguments = _Arguments(start, "qml.for_loop")

    def one_round(index: object) -> None:
        arguments.set(body(index, *arguments.get()))

    needed = arguments.names.cells.keys()
    if isinstance(items, OpenRange):
        For(None, one_round, arguments.names, needed, needed, [body]).run(items, is_new=True)
    else:
        for index in items:
            one_round(index)
    return arguments.result()


class Cond:
    """What `qml.cond` gives. `convert` is applied to each branch."""

    def __init__(
        self,
        convert: Callable[[Block], Block],
        condition: object,
        true_fn: Block,
        false_fn: Block | None = None,
        elifs: Sequence[object] = (),
    ) -> None:
        is_one_pair = len(elifs) == 2 and callable(elifs[1])
        others: list[tuple[object, Block]] = [elifs] if is_one_pair else list(elifs)  # type: ignore[list-item, arg-type]
        self._convert, self._cases = convert, [(condition, true_fn), *others]
        self._otherwise = false_fn

    def else_if(self, condition: object) -> Callable[[Block], Cond]:
        """A decorator that adds a branch."""

        def decorator(function: Block) -> Cond:
            self._cases.append((condition, function))
            return self

        return decorator

    def otherwise(self, function: Block) -> Cond:
        """A decorator that adds the last branch."""
        self._otherwise = function
        return self

    def __call__(self, *args: object, **kwargs: object) -> object:
        for argument in (*args, *kwargs.values()):
            if isinstance(argument, Operator):
                QueuingManager.remove(argument)

        def block(function: Block | None) -> Block:
            return partial(self._convert(function), *args, **kwargs) if function else type(None)

        rest = block(self._otherwise)
        for condition, function in reversed(self._cases):
            blocks = block(function), rest
            rest = partial(choose, condition, blocks, Names((), ()), (), "qml.cond")
        return rest()


def cond(
    convert: Callable[[Block], Block],
    condition: object,
    true_fn: Block | None = None,
    false_fn: Block | None = None,
    elifs: Sequence[object] = (),
) -> Cond | Callable[[Block], Cond]:
    """`qml.cond`, which is a decorator without `true_fn`."""
    if true_fn is None:
        return partial(Cond, convert, condition)
    return Cond(convert, condition, true_fn, false_fn, elifs)
