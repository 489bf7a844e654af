"""The operators of a prepared tape: loops and branches with their sections inside, and others."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NoReturn, Self

import pennylane as qml
from pennylane.operation import Operation, Operator
from pennylane.queuing import QueuingManager
from pennylane.typing import TensorLike
from pennylane.wires import Wires

from ...errors import UnsupportedValueError
from ..compat.operators import bound, frequencies_of
from ..refusals import repeated_gate
from ..tracing.constructs import Construct
from ..tracing.expressions import Captured, Traced
from ..tracing.markers import LoopSpec, SwitchSpec

Operators = tuple[Operator, ...]


class Nested(Construct, Operation):
    """Sections of operators, and the times of their fences. `data` is all their parameters."""

    grad_method = "A"  # so that PennyLane's rules ask for frequencies, not finite differences

    def __init__(
        self, spec: Hashable, sections: Iterable[Iterable[Operator]], times: Sequence[int] = ()
    ) -> None:
        super().__init__(spec)
        self.sections: tuple[Operators, ...] = tuple(map(tuple, sections))
        self.times = tuple(times)

    def operators(self) -> Iterator[Operator]:
        """Those of all sections."""
        return (op for section in self.sections for op in section)

    def mapped(self, function: Callable[[Operators], Iterable[Operator]]) -> Self:
        """A copy with each section transformed; itself, if that changes no operator."""
        new = type(self)(self.spec, map(function, self.sections), self.times)
        before, after = ([[*map(id, x)] for x in nested.sections] for nested in (self, new))
        return self if before == after else new

    @cached_property
    def wires(self) -> Wires:
        return Wires(tuple(dict.fromkeys(w for x in self.operators() for w in x.wires.labels)))

    @cached_property
    def data(self) -> tuple[TensorLike, ...]:  # type: ignore[override]
        return tuple(x for op in self.operators() for x in op.data)

    @property
    def hyperparameters(self) -> dict[str, object]:
        return {"spec": self.spec, "sections": self.sections}

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return tuple(
            ndim
            for op in self.operators()
            for ndim in (op.ndim_params if op.batch_size else map(qml.math.ndim, op.data))
        )

    @cached_property
    def batch_size(self) -> int | None:
        sizes = {op.batch_size for op in self.operators() if op.data} - {None}
        if len(sizes) > 1:
            raise ValueError(f"The batch sizes in {self.name} differ: {sorted(sizes)}.")
        return sizes.pop() if sizes else None

    def identity(self) -> Hashable:
        return self.name, self.sections, self.spec

    def label(self, *_: object, **__: object) -> str:
        return self.name

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> Self:
        with QueuingManager.stop_recording():
            return self.mapped(lambda section: [op.map_wires(wire_map) for op in section])

    def with_data(self, data: Sequence[TensorLike]) -> Self:
        remaining = iter(data)
        return self.mapped(
            lambda ops: [bound(op, [next(remaining) for _ in op.data]) for op in ops]
        )

    def owner(self, index: int) -> tuple[Operator, int]:
        """The operator that an entry of `data` belongs to, and its index there."""
        return [(op, i) for op in self.operators() for i in range(len(op.data))][index]

    @property
    def grad_recipe(self) -> list[None]:
        return [None] * self.num_params

    @property
    def parameter_frequencies(self) -> "_Frequencies":
        return _Frequencies(self)

    def frequencies(self, index: int) -> tuple[float, ...]:
        """The frequencies of one parameter, for PennyLane's parameter-shift rule."""
        op, inner = self.owner(index)
        return frequencies_of(op)[inner]


@dataclass
class _Frequencies:
    """Looks up on demand, since only the parameters that are trained need frequencies."""

    nested: Nested

    def __getitem__(self, index: int) -> tuple[float, ...]:
        return self.nested.frequencies(index)


def inside(operators: Iterable[Operator]) -> Iterator[Operator]:
    """The operators, each before those that it holds."""
    for op in operators:
        yield op
        if isinstance(op, Nested):
            yield from inside(op.operators())


class Loop(Nested):
    """The sections are the guard, unless the loop tests at its end, and the body."""

    spec: LoopSpec
    has_generator = False

    def frequencies(self, index: int) -> NoReturn:
        raise repeated_gate(f"`{self.owner(index)[0].name}` in the loop at {self.spec.where}")

    def generator(self) -> NoReturn:
        raise repeated_gate(f"A gate in the loop at {self.spec.where}")


class Switch(Nested):
    """The sections are the branches."""

    spec: SwitchSpec


@dataclass(frozen=True, eq=False)
class ComputedSpec:
    """A gate with arbitrary angles, and the expression that takes the place of each."""

    gate: Operator
    angles: tuple[Traced, ...]


class Computed(Construct):
    """A gate whose angles, or a channel whose strengths, are computed as the shot runs."""

    spec: ComputedSpec

    @property
    def gate(self) -> Operator:
        """The gate on this operator's wires."""
        gate = self.spec.gate
        if gate.wires == self.wires:
            return gate
        return gate.map_wires(dict(zip(gate.wires, self.wires, strict=True)))

    def label(self, *_: object, **__: object) -> str:
        return self.spec.gate.label()


WHOLE = -1  # in place of a `Captured`'s position: all the elements of its tensor


class CapturedParameters(Construct):
    """Shows a framework the tensors inside measurement values. `data` follows `spec`."""

    spec: tuple[Captured, ...]
    grad_method = "A"  # so that PennyLane's rules ask for the recipe

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return tuple(qml.math.ndim(x.tensor) if x.position == WHOLE else 0 for x in self.spec)

    @property
    def batch_size(self) -> int | None:
        pairs = zip(self.spec, self.data, strict=True)
        sizes = {len(y) for x, y in pairs if x.position is None and qml.math.ndim(y)}
        if len(sizes) > 1:
            raise ValueError(f"The batch sizes of the computed angles differ: {sorted(sizes)}.")
        return sizes.pop() if sizes else None

    @property
    def grad_recipe(self) -> NoReturn:
        raise UnsupportedValueError(
            f"No shift rule holds for the number in the measurement value at {self.spec[0].where}. "
            "Use diff_method='eul' or 'best'."
        )

    def label(self, *_: object, **__: object) -> str:
        return ""
