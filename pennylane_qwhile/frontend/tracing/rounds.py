"""A body is recorded once, so Python state that it changes does not change from round to round.

The state within its reach is read before and after it is recorded. If that has changed, or some of
it can't be seen, a second round is recorded as a trial, and then undone. A second round that
differs is an error. If it is the same, a later one may still differ, so the change gets a warning.
The one change that needs none is to hand out a measurement value under a name or a key.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import fields, is_dataclass
from numbers import Number

import numpy as np
import pennylane as qml
from pennylane.allocation import DynamicWire
from pennylane.operation import Operator
from pennylane.ops import MidMeasure, PauliMeasure
from pennylane.wires import Wires

from ...errors import UnsupportedValueError
from ...language import Expr, Matrix, Op
from ..compat.operators import WRAPPERS
from ..compat.stack import is_variable_of_a_qnode, user_line
from .expressions import Captured, Traced, TracedVar
from .markers import Marker
from .python_state import Contents, Reach
from .recording import Recorder
from .values import as_value, is_measured

_WAY_OUT = (
    "Keep it in a qw.Variable or a qw.Counter, take entries with qw.lookup, and draw random "
    "numbers with qw.random."
)
_in_trial = ContextVar("in_trial", default=False)


class Watch:
    """The Python state within reach of some functions and their arguments, before they run."""

    def __init__(self, functions: Iterable[object], arguments: Iterable[object] = ()) -> None:
        # What is inside a trial has been watched in the round before it.
        self._reach = Reach(()) if _in_trial.get() else Reach(functions, arguments)
        self._before = self._reach.read()

    def changed(self) -> str | None:
        """The name of some state that has changed, if any has."""
        states = zip(self._reach.holders, self._before, self._reach.read(), strict=True)
        return next((holder.name for holder, a, b in states if _changed(a, b)), None)

    def check_branch(self, name: str) -> None:
        """Call this once a branch is recorded. It may hand out a value where there was none."""
        states = zip(self._reach.holders, self._before, self._reach.read(), strict=True)
        for holder, before, after in states:
            for key in _changed(before, after):
                is_free = before.get(key) is None or _same(before[key], 0)
                if not (is_free and _is_handed_out(after.get(key))):
                    user_line().warn(
                        f"In {name}, a branch changes Python state (`{holder.name}`). Every branch "
                        f"is recorded, so the change is there whichever one runs. {_WAY_OUT}"
                    )
                    return

    def check_loop(self, first: Recorder, record_round: Callable[[Recorder], None]) -> None:
        """Call this once the first round is recorded."""
        holders, after = self._reach.holders, self._reach.read()
        changes = [_changed(a, b) for a, b in zip(self._before, after, strict=True)]
        names = [holder.name for holder, keys in zip(holders, changes, strict=True) if keys]
        if not (culprit := next(iter(names), self._reach.opaque)):
            return
        second = Recorder(first.name, trial=True)
        try:
            later = self._trial(lambda: record_round(second), after)
        except Exception as error:
            raise _frozen(first.name, culprit) from error
        meaning = _Meaning(first, second)
        for holder, a, b in zip(holders, after, later, strict=True):
            moved = [k for k in _changed(a, b) if k in a and k in b and meaning.differ(a[k], b[k])]
            if any(_is_handed_out(b[k]) for k in moved):
                raise _frozen(first.name, holder.name)
            counts_on = not holder.is_summary and any(_is_numeric(b[k]) for k in moved)
            if counts_on and is_variable_of_a_qnode(holder.name):
                raise _frozen(first.name, holder.name)
        if meaning.differ(_round(first), _round(second)):
            raise _frozen(first.name, culprit)
        for holder, keys, a, b in zip(holders, changes, after, later, strict=True):
            if a.keys() != b.keys() or not all(
                _is_stored_each_round(a.get(k), b.get(k)) for k in keys
            ):
                user_line().warn(
                    f"In {first.name}, Python state (`{holder.name}`) changes as a round runs. A "
                    "loop is recorded once, so it changes once, however many rounds there are. "
                    f"That is harmless in a log, but wrong if the circuit reads it. {_WAY_OUT}"
                )
                return

    def _trial(self, run: Callable[[], None], state: Sequence[Contents]) -> list[Contents]:
        """The state after running again. It is then put back to `state`."""
        token = _in_trial.set(True)
        try:
            run()
        finally:
            _in_trial.reset(token)
            later = self._reach.read()
            for holder, a, b in zip(self._reach.holders, state, later, strict=True):
                if _changed(a, b):
                    holder.restore(a)
        return later


class StrictWatch(Watch):
    """For `qw.autograph`, which promises Python's meaning, and so allows no change at all."""

    def check_branch(self, name: str) -> None:
        if (culprit := self.changed()) is not None:
            raise UnsupportedValueError(
                f"In {name}, Python state (`{culprit}`) changes under an outcome's control. Each "
                "block is recorded once, so it would change whatever the outcomes. Keep numbers in "
                "the function's own names, or in an array of fixed length, and draw with qw.random."
            )

    def check_loop(self, first: Recorder, record_round: Callable[[Recorder], None]) -> None:
        self.check_branch(first.name)
        super().check_loop(first, record_round)


def _frozen(name: str, culprit: str) -> UnsupportedValueError:
    return UnsupportedValueError(
        f"In {name}, Python state (`{culprit}`) changes from round to round. A loop is recorded "
        f"once, so it would stay as it is in the first round. {_WAY_OUT}"
    )


def _is_plain(x: object) -> bool:
    return isinstance(x, int | float | complex | str | bytes | np.generic)


def _is_numeric(x: object) -> bool:
    """An array's holder reads it as bytes."""
    return isinstance(x, Number | bytes) or hasattr(x, "dtype")


def _same(a: object, b: object) -> bool:
    return a is b or (_is_plain(a) and _is_plain(b) and bool(a == b or (a != a and b != b)))


def _changed(before: Contents, after: Contents) -> list[Hashable]:
    """The keys that have come, gone, or got another value."""
    moved = [k for k, x in after.items() if k not in before or not _same(before[k], x)]
    return moved + [k for k in before if k not in after]


def _is_handed_out(x: object) -> bool:
    """Whether it is a measurement value, or a collection of nothing else."""
    if isinstance(x, dict | list | tuple):
        return bool(x) and all(map(_is_handed_out, x.values() if isinstance(x, dict) else x))
    return is_measured(x)


def _is_stored_each_round(first: object, second: object) -> bool:
    """An outcome that only the first round stores would stand for that of the last round."""
    return _is_handed_out(first) and (first is not second or getattr(first, "live", False))


def _round(recorder: Recorder) -> list[object]:
    return [(section.operators, section.returned) for section in recorder.sections]


class _Meaning:
    """What operators and values do, without the names and times that they got in their recording.

    An outcome of the second round stands for its twin of the first.
    """

    def __init__(self, *rounds: Recorder) -> None:
        self._twins: dict[str, int] = {}
        self._known: dict[int | str, object] = {}  # of tensors and shared parts, which recur
        for recorder in rounds:
            operators = (op for section in recorder.sections for op in section.operators)
            bare = (op.base if isinstance(op, WRAPPERS) else op for op in operators)
            made = [op.meas_uid for op in bare if isinstance(op, MidMeasure | PauliMeasure)]
            self._twins |= {uid: k for k, uid in enumerate(made)}

    def differ(self, a: object, b: object) -> bool:
        """Whether a circuit could tell them apart."""
        return self._of(a) != self._of(b)

    def _of(self, x: object) -> object:
        if is_measured(x):
            return self._of(as_value(x).elements.tolist())
        match x:
            case str():
                return self._twins.get(x, x)
            case None | Number() | bytes() | Matrix():
                return x if x == x else "NaN"
            case Expr():
                return self._of_expression(x)
            case Traced():
                return self._of(x.expr)
            case Marker():
                return type(x), self._of(x.hyperparameters)
            case Operator():
                base = x.base if isinstance(x, WRAPPERS) else getattr(x, "operands", None)
                return type(x), self._of([x.wires, x.data, x.hyperparameters, base])
            case Mapping():
                return [(self._of(key), self._of(value)) for key, value in x.items()]
            case list() | tuple() | Wires():
                return list(map(self._of, x))
            case DynamicWire():
                return "allocated"
        if is_dataclass(x) and type(x).__module__.startswith(__package__):
            return [self._of(getattr(x, field.name)) for field in fields(x)]
        if hasattr(x, "dtype") and hasattr(x, "shape"):
            if qml.math.is_abstract(x):
                return "traced"
            return self._of(np.asarray(qml.math.unwrap([x])[0]).tolist())
        return type(x)

    def _of_expression(self, expr: Expr) -> object:
        match expr:
            case TracedVar(definition=Expr() as definition):
                if expr.name not in self._known:
                    self._known[expr.name] = self._of_expression(definition)
                return self._known[expr.name]
            case TracedVar():
                whole, _, element = expr.name.partition("[")
                return "variable", self._of(whole), element
            case Captured():
                if expr.index not in self._known:
                    self._known[expr.index] = self._of(expr.tensor)
                return "number", expr.position, self._known[expr.index]
            case Op(name, args):
                return name, list(map(self._of_expression, args))
        return expr
