"""The variables of a program, for those of a traced function.

An expression holds what a variable was when the expression was written. If the variable has
changed by the time the expression is used, it reads a copy, made at the first point after that
time at which a statement can stand: before an assignment, or at the edge of a section.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from ...errors import UnsupportedValueError
from ...language import Assign, Program, Var
from ..tracing.expressions import TracedVar

_PREFIXES = {
    "outcome": "m",
    "rounds": "rounds",
    "counter": "count",
    "variable": "v",
    "shared": "part",
}


@dataclass(eq=False)
class CopyPoint:
    """Holds a place among the statements, for the copies that later statements turn out to need."""

    time: int
    copies: list[Assign] = field(default_factory=list)


class Variables:
    """Names variables by their order, so that tapes of the same structure give equal programs."""

    def __init__(self) -> None:
        self._named: dict[str, Var] = {}
        self._copies: dict[TracedVar, Var] = {}
        self._used_prefixes: Counter[str] = Counter()
        self._changed: dict[str, int] = {}  # the latest time at which each may have changed
        self._points: list[CopyPoint] = []

    def fresh(self, prefix: str, real: bool = False) -> Var:
        """A variable that nothing else uses."""
        self._used_prefixes[prefix] += 1
        return Var(f"{prefix}{self._used_prefixes[prefix] - 1}", real)

    def written(self, var: TracedVar) -> Var:
        """The variable that a statement sets."""
        if var.name not in self._named:
            self._named[var.name] = self.fresh(_PREFIXES[var.role], var.real)
        return self._named[var.name]

    def identify(self, var: TracedVar, named: Var) -> None:
        """Let an existing variable of the program stand for this one."""
        self._named[var.name] = named

    def may_change(self, variables: Iterable[TracedVar], time: int) -> None:
        """Note that from here on they may differ from what they were before this time."""
        self._changed.update((var.name, time) for var in variables)

    def copy_point(self, time: int) -> CopyPoint:
        """A new place for copies, which the caller puts among the statements."""
        self._points.append(CopyPoint(time))
        return self._points[-1]

    def read(self, var: TracedVar, place: str) -> Var:
        """The variable itself, or a copy of it as it was at its time. `place` is for errors."""
        if var.name not in self._named and var.role != "counter":  # which starts at 0
            raise UnsupportedValueError(
                f"A value is read{place} before anything sets it. Make the measurement or the "
                "variable inside this QNode. If it is there, a transform has moved or removed "
                "it, as defer_measurements and cut_circuit do: leave that transform out."
            )
        current = self.written(var)
        if var.time is None or self._changed.get(var.name, 0) < var.time:
            return current
        if var not in self._copies:
            self._copies[var] = self.fresh("earlier", var.real)
            point = next(x for x in self._points if x.time > var.time)
            point.copies.append(Assign(self._copies[var], current))
        return self._copies[var]


def with_copies(program: Program) -> Program:
    """The program with each `CopyPoint` replaced by its copies."""
    return program.rewritten(lambda s: s.copies if isinstance(s, CopyPoint) else [s])
