"""Catch a loop that changes Python state between rounds: it is recorded once, so that is frozen.

The state that the guard and the body can reach is noted before and after they are recorded. Only
if it has changed is a second round recorded, as a trial, and then undone. If that round queues the
same operators and leaves the same values, the change was harmless, as keeping a last outcome is.
"""

import dis
import random
import re
import sys
import sysconfig
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from functools import lru_cache, partial
from itertools import pairwise, takewhile
from numbers import Number
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.ops import Conditional, MidMeasure

from .callers import LIBRARIES, frames
from .markers import Fence, Marker, Reading, Update
from .recording import Recorded
from .values import as_value, is_measured

_DEPTH, _MAX_ITEMS = 6, 1000
_INSTALLED = (*LIBRARIES, sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"))
_OPAQUE = (Iterator, np.random.Generator, np.random.RandomState, random.Random)
_UID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_in_trial = ContextVar("in_trial", default=False)


class _Holder(NamedTuple):
    """A cell, a container, an array or some global variables, and the name that leads to it."""

    name: str
    thing: Any
    keys: Sequence[str] | None = None

    def contents(self) -> dict[Any, Any]:
        match self.thing:
            case CellType() as cell:
                return {0: cell.cell_contents} if cell != CellType() else {}
            case dict() as mapping:
                return {k: mapping[k] for k in self.keys or mapping if k in mapping}
            case np.ndarray() as array:
                return dict(enumerate(np.asarray(array).ravel().tolist()))
        return dict(enumerate(self.thing))

    def restore(self, contents: dict[Any, Any]) -> None:
        match self.thing:
            case CellType() as cell if contents:
                cell.cell_contents = contents[0]
            case dict() as mapping:
                for key in self.contents().keys() - contents.keys():
                    del mapping[key]
                mapping.update(contents)
            case np.ndarray() as array:
                array.flat[:] = list(contents.values())
            case list() | set() | deque() as items:
                items.clear()
                (items.update if isinstance(items, set) else items.extend)(contents.values())


class Watch:
    """The Python state within reach of some functions and their arguments, as it is now."""

    def __init__(self, *roots: Any) -> None:
        self._holders: list[_Holder] = []
        self._seen: set[int] = set()
        self._opaque: str | None = None  # names an iterator or a source of random numbers
        for root in () if _in_trial.get() else roots:
            self._follow("an argument", root, _DEPTH)
        self._before = self._now()

    def _now(self) -> list[dict[Any, Any]]:
        return [holder.contents() for holder in self._holders]

    def _follow(self, name: str, thing: Any, depth: int) -> None:
        if isinstance(thing, Number | str | ModuleType | type) or not depth:
            return
        if id(thing) in self._seen or is_measured(thing):
            return
        self._seen.add(id(thing))
        if isinstance(thing, FunctionType):
            self._follow_function(thing, depth)
        elif isinstance(thing, MethodType):
            self._follow("self", (thing.__func__, thing.__self__), depth)
        elif isinstance(thing, partial):
            self._follow(name, (thing.func, *thing.args, *thing.keywords.values()), depth)
        elif isinstance(thing, _OPAQUE):
            self._opaque = name
        elif isinstance(thing, tuple):
            self._seen.discard(id(thing))  # it may be one of ours, whose id will be used again
            for item in thing[:_MAX_ITEMS]:
                self._follow(name, item, depth)
        elif isinstance(thing, list | dict | set | deque | np.ndarray):
            if (thing.size if isinstance(thing, np.ndarray) else len(thing)) <= _MAX_ITEMS:
                self._hold(_Holder(name, thing), 0 if isinstance(thing, np.ndarray) else depth)
        elif _is_users(type(thing).__module__) and hasattr(thing, "__dict__"):
            self._hold(_Holder(name, vars(thing)), depth)

    def _follow_function(self, function: FunctionType, depth: int) -> None:
        code = function.__code__
        if code.co_filename.startswith(_INSTALLED):
            self._follow("a function", getattr(function, "__wrapped__", 0), depth)
            return
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            self._hold(_Holder(name, cell), depth)
        for name in _names(code) & function.__globals__.keys():
            self._hold(_Holder(name, function.__globals__, [name]), depth)
        self._follow("a default argument", function.__defaults__ or (), depth)
        if not _names(code).isdisjoint(["random", "rand", "randn"]):
            self._opaque = "random"

    def _hold(self, holder: _Holder, depth: int) -> None:
        self._holders.append(holder)
        for item in holder.contents().values() if depth else ():
            self._follow(holder.name, item, depth - 1)

    def check(self, name: str, first: list[Recorded], again: Callable[[], list[Recorded]]) -> None:
        """Call this once the first round of the loop with this name is recorded."""
        after = self._now()
        pairs = zip(self._holders, self._before, after, strict=True)
        changed = [holder for holder, a, b in pairs if not _identical(a, b)]
        if not (changed or self._opaque):
            return
        culprit = changed[0].name if changed else self._opaque
        token = _in_trial.set(True)
        try:
            second = again()
        except Exception as error:
            raise _frozen(name, culprit) from error
        finally:
            _in_trial.reset(token)
            states = list(zip(self._holders, after, self._now(), strict=True))
            for holder, a, b in states:
                if not _identical(a, b):
                    holder.restore(a)
        # An outcome of the second round stands for its twin of the first.
        texts = _text_of(first), _text_of(second)
        made = [[x.meas_uid for r in y for x in r.operators if _makes(x)] for y in (first, second)]
        twins = dict(zip(*(_UID.findall(" ".join(x)) for x in reversed(made)), strict=False))

        def renamed(text: str) -> str:
            return _UID.sub(lambda uid: twins.get(uid[0], uid[0]), text)

        for holder, a, b in states:
            moved = [k for k in a.keys() & b.keys() if _text(a[k]) != renamed(_text(b[k]))]
            if any(is_measured(b[k]) for k in moved) or _matters(holder, bool(moved), a, b):
                raise _frozen(name, holder.name)
        if texts[0] != renamed(texts[1]):
            raise _frozen(name, culprit)


def _frozen(name: str, culprit: str | None) -> ValueError:
    return ValueError(
        f"In {name}, Python state (`{culprit}`) changes from round to round. A loop is recorded "
        "once, so it would stay as it is in the first round. Keep it in a qw.Variable or a "
        "qw.Counter, take entries with qw.lookup, and draw random bits by measuring a qubit."
    )


def _is_users(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None)
    return module in ("__main__", "types") or bool(file and not file.startswith(_INSTALLED))


@lru_cache(maxsize=1024)
def _names(code: CodeType) -> frozenset[str]:
    inner = (_names(x) for x in code.co_consts if isinstance(x, CodeType))
    return frozenset(code.co_names).union(*inner)


def _identical(a: dict[Any, Any], b: dict[Any, Any]) -> bool:
    pairs = ((x, b[k]) for k, x in a.items() if x is not b[k])
    numbers = int, float, complex
    return a.keys() == b.keys() and all(
        type(x) in numbers and type(y) in numbers and (x == y or (x != x and y != y))
        for x, y in pairs
    )


def _makes(op: Any) -> bool:
    return isinstance(op, MidMeasure | qml.ops.PauliMeasure)


def _matters(holder: _Holder, moved: bool, a: dict[Any, Any], b: dict[Any, Any]) -> bool:
    """Whether the QNode's own function keeps this number, or adds up this growing list.

    Beyond it, a number that the gates don't read is a log or a count of calls.
    """
    own = takewhile(lambda frame: frame.f_code is not _CONSTRUCT, frames())
    codes = [frame.f_code for frame in own if holder.name in frame.f_code.co_cellvars]
    steps = (pair for code in codes for pair in pairwise(dis.get_instructions(code)))
    totals = (x.argval in ("sum", "len") and y.argval == holder.name for x, y in steps)
    return bool(codes) and (moved or (len(b) > len(a) and any(totals)))


_CONSTRUCT = getattr(qml.QNode.construct, "__wrapped__", qml.QNode.construct).__code__


def _text_of(round: Sequence[Recorded]) -> str:
    return "\n".join(_text(x) for part in round for x in (*part.operators, part.returned))


def _text(x: Any) -> str:
    """What a number, a value or an operator does, without the times and keys of its recording."""
    if is_measured(x):
        return _text(as_value(x).reading)
    match x:
        case Reading(expr, _, numbers):
            bare = re.sub(r"@\d+|index=\d+", "", repr(expr))
            return bare + "".join(_text(number) for number, _ in numbers.values())
        case Fence():
            return "".join(map(_text, x.spec.block.readings))
        case Update():
            return x.spec.var.name + _text(x.spec.value)
        case Conditional():
            return _text(x.meas_val) + _text(x.base)
        case Marker():
            return x.name
        case qml.operation.Operator():
            settings = (v for v in x.hyperparameters.values() if isinstance(v, Number | str))
            return f"{x.name}{x.wires}{[*settings]}" + "".join(map(_text, x.data))
    if isinstance(x, Number) or hasattr(x, "dtype"):
        return (
            "traced" if qml.math.is_abstract(x) else repr(np.ravel(qml.math.unwrap([x])).tolist())
        )
    return ""
