"""The names that a loop or a branch assigns, and the variables that carry their numbers.

A block is an inner function, so each name that it assigns lives in a cell of its closure. Before a
block is recorded, the cells get what holds at its start. Afterwards they are read, and put back. A
name that can't be carried is left empty, which is an error only if something reads it.

A name keeps one variable, its home, through nested loops and branches. So `n += 1` becomes just
that, from which the engines can tell that n is a count.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from types import CellType
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.ops import MeasurementValue
from pennylane.pytrees import PyTreeStructure

from ...language import Expr, Op, op
from ..tracing.elements import elementwise, holding
from ..tracing.expressions import Kind, widest
from ..tracing.values import Value, holds_values, of_elements, operand
from ..variables import Variable, new_variable
from .trace import Frozen, current

Block = Callable[..., object]
ONLY_NUMBERS = "Only numbers and arrays of one shape can depend on outcomes."


class NoReturnValue:
    """What a function's result is until it comes to a `return`. Any value may take its place."""


class Tree(NamedTuple):
    """A value as the leaves of its lists, tuples and dicts."""

    leaves: list[object]
    structure: PyTreeStructure | None

    @classmethod
    def of(cls, value: object) -> Tree:
        """The tree of any object."""
        return cls([value], None) if _is_leaf(value) else cls(*qml.pytrees.flatten(value, _is_leaf))

    def filled(self, leaves: Sequence[object]) -> object:
        """The value with other leaves."""
        if self.structure is None:
            return leaves[0]
        freeze(value := qml.pytrees.unflatten(leaves, self.structure))
        return value


def freeze(x: object) -> None:
    """Note that the value's lists, dicts and arrays must not change in place from now on."""
    if isinstance(x, np.ndarray) or (isinstance(x, list | dict) and not _is_leaf(x)):
        frozen = current().frozen
        frozen[id(x)] = frozen.get(id(x)) or Frozen.of(x)
    if isinstance(x, list | dict | tuple) and not _is_leaf(x):
        for part in x.values() if isinstance(x, dict) else x:
            freeze(part)


def _is_leaf(x: object) -> bool:
    return type(x) not in (list, tuple, dict)


def is_number(x: object) -> bool:
    """Whether a variable can hold it. A user's own `qw.Variable` is an object, not its value."""
    if isinstance(x, MeasurementValue):
        return not getattr(x, "live", False)
    if isinstance(x, int | float) or holds_values(x):
        return True
    dtype = str(getattr(x, "dtype", "")).removeprefix("torch.")
    return dtype.startswith(("bool", "int", "uint", "float")) and 0 not in qml.math.shape(x)


def has_values(x: object) -> bool:
    """Whether it is a measurement value, or a collection with some."""
    if isinstance(x, list | tuple | dict):
        return any(map(has_values, x.values() if isinstance(x, dict) else x))
    return holds_values(x)


def is_same(a: object, b: object) -> bool:
    """Whether two leaves are known to be interchangeable."""
    if a is b or (type(a) is type(b) and isinstance(a, int | float | complex | str) and a == b):
        return True
    is_plain = type(a) is type(b) is np.ndarray and not (holds_values(a) or holds_values(b))
    return is_plain and a.dtype == b.dtype and np.array_equal(a, b)  # type: ignore[attr-defined, arg-type]


def negated(holds: Value) -> Value:
    """`not holds`, for a truth value."""
    match holds.traced.expr:
        case Op("==" | "!=" as name, args):
            expr: Expr = Op("!=" if name == "==" else "==", args)
        case other:
            expr = op("not", other)
    return Value(holds.measurements, replace(holds.traced, expr=expr))


def kind_of(*values: Value) -> Kind:
    """The narrowest type that holds them all."""
    return widest(x.kind for value in values for x in value.elements.flat)


class Home(NamedTuple):
    """The variable for one leaf of a name's value. `latest` is a reading of it that still holds."""

    cell: CellType  # which is kept alive, since its id is in the home's key
    variable: Variable
    kind: Kind
    latest: Value | None = None

    @classmethod
    def new(cls, cell: CellType, start: Value, kind: Kind) -> Home:
        """A new variable with this value."""
        return cls(cell, new_variable(start, kind == "float"), kind)

    def suits(self, value: Value, kind: Kind) -> bool:
        """Whether it is for numbers of this value's shape, and of this type."""
        return (self.variable.shape, self.kind) == (value.shape, kind)

    def read(self) -> Home:
        """The home with a reading of this moment."""
        now = self.variable.snapshot()
        if self.kind == "bool":
            typed = elementwise(lambda x: x.typed("bool"), [now.elements], {})
            now = of_elements([now], holding(typed))
        return self._replace(latest=now)

    def store(self, leaf: object, known: Home | None) -> None:
        """Set the variable, unless the home that is `known` there shows that it holds the leaf."""
        if known is None or known.variable is not self.variable or known.latest is not leaf:
            self.variable.set(operand(leaf))


Homes = dict[tuple[int, int], Home]  # by the id of the name's cell, and the number of the leaf


class State(NamedTuple):
    """The value of each name that has one, and the homes, at some moment."""

    values: dict[str, object]
    homes: Homes


class Names:
    """The names that some blocks assign. `cells` are further ones, which no block closes over."""

    def __init__(
        self,
        names: Collection[str],
        blocks: Iterable[Block],
        cells: Mapping[str, CellType] | None = None,
    ) -> None:
        self.trace, self.cells = current(), dict(cells or {})
        for block in blocks if names else ():
            closure = zip(block.__code__.co_freevars, block.__closure__ or (), strict=True)
            self.cells |= {name: cell for name, cell in closure if name in names}

    def key(self, name: str, leaf: int) -> tuple[int, int]:
        """The key in `Homes` for this leaf of the name's value."""
        return id(self.cells[name]), leaf

    def read(self) -> State:
        """The state as it is."""
        values = {}
        for name, cell in self.cells.items():
            with suppress(ValueError):  # it is empty
                values[name] = cell.cell_contents
        return State(values, dict(self.trace.homes))

    def write(self, state: State) -> None:
        """Go back to a state."""
        self.trace.homes = dict(state.homes)
        for name, cell in self.cells.items():
            cell.cell_contents = state.values.get(name)
            if name not in state.values:
                del cell.cell_contents

    def refreshed(self, state: State) -> State:
        """The state with new readings for those that still hold. An old one would need a copy."""
        values, homes = dict(state.values), dict(state.homes)
        for name, value in state.values.items() if homes else ():
            tree, is_new = Tree.of(value), False
            for k, leaf in enumerate(tree.leaves):
                home = homes.get(self.key(name, k))
                if home is not None and leaf is not None and home.latest is leaf:
                    homes[self.key(name, k)] = home = home.read()
                    tree.leaves[k], is_new = home.latest, True
            values[name] = tree.filled(tree.leaves) if is_new else value
        return State(values, homes)


def described(value: object) -> str:
    """A value's kind, for errors."""
    if is_number(value) and (shape := operand(value).shape):
        return f"an array of the shape {shape}"
    if is_number(value) or value is None:
        return "None" if value is None else "a number"
    if _is_leaf(value):
        return repr(value) if isinstance(value, str) else f"an object of {type(value).__name__}"
    return f"a {type(value).__name__} of {len(value)}"  # type: ignore[arg-type]


def difference(a: object, b: object) -> str | None:
    """What keeps one set of variables from holding both values, if anything."""
    if isinstance(a, NoReturnValue) or isinstance(b, NoReturnValue):
        return None
    first, second = Tree.of(a), Tree.of(b)
    pairs = zip(first.leaves, second.leaves, strict=True)
    if first.structure == second.structure:
        a, b = next(((x, y) for x, y in pairs if not _fit(x, y)), (None, None))
    if a is b:
        return None
    return f"{described(a)} in one case, and {described(b)} in another"


def _fit(a: object, b: object) -> bool:
    return is_same(a, b) or (is_number(a) and is_number(b) and _shape(a) == _shape(b))


def _shape(x: object) -> tuple[int, ...]:
    return tuple(getattr(x, "shape", ()))
