"""Loops and branches as the device holds them: one operator with lists of others inside."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import pennylane as qml
from pennylane.operation import Operator
from pennylane.queuing import QueuingManager
from pennylane.wires import Wires

from ..language import Var
from .markers import Reading
from .operators import Construct, repeated_gate

Section = tuple[Operator, ...]


@dataclass(frozen=True, eq=False)
class LoopSpec:
    """`condition` is the guard's value, or with `until` the value of the body that ends it."""

    name: str
    condition: Reading
    until: bool
    rounds: Var
    max_iterations: int | None
    where: str
    repeats: ClassVar[bool] = True

    @property
    def readings(self) -> tuple[Reading, ...]:
        """The condition."""
        return (self.condition,)


@dataclass(frozen=True, eq=False)
class SwitchSpec:
    """The first section whose condition holds runs. One without a condition is the default."""

    name: str
    readings: tuple[Reading, ...]
    repeats: ClassVar[bool] = False


BlockSpec = LoopSpec | SwitchSpec


class Block(Construct):
    """Sections of operators, and the times of their fences. `data` is all their parameters."""

    grad_method = "A"  # so that PennyLane's rules ask for frequencies, not finite differences

    def __init__(
        self, sections: Iterable[Iterable[Operator]], spec: Any, times: Sequence[float] = ()
    ) -> None:
        self._name, self._id, self._pauli_rep = type(self).__name__, None, None
        self._hyperparameters = {"sections": tuple(map(tuple, sections)), "spec": spec}
        self.times = tuple(times)
        self.queue()

    @cached_property
    def _wires(self) -> Wires:
        return Wires(tuple(dict.fromkeys(w for x in self._operators() for w in x.wires.labels)))

    @property
    def sections(self) -> tuple[Section, ...]:
        return self.hyperparameters["sections"]

    def _operators(self) -> Iterator[Operator]:
        return (op for section in self.sections for op in section)

    def mapped(self, function: Callable[[Section], Iterable[Operator]]) -> Self:
        """A copy with each section transformed."""
        with QueuingManager.stop_recording():
            return type(self)(map(function, self.sections), self.spec, self.times)

    @property
    def data(self) -> tuple[Any, ...]:
        return tuple(x for op in self._operators() for x in op.data)

    @data.setter
    def data(self, params: Sequence[Any]) -> None:
        self._hyperparameters = _bind(self, params).hyperparameters

    @property
    def num_params(self) -> int:  # type: ignore[override]
        return len(self.data)

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return tuple(
            ndim
            for op in self._operators()
            for ndim in (op.ndim_params if op.batch_size else map(qml.math.ndim, op.data))
        )

    @property
    def batch_size(self) -> int | None:
        sizes = {op.batch_size for op in self._operators() if op.data} - {None}
        if len(sizes) > 1:
            raise ValueError(f"The batch sizes in {self.name} differ: {sorted(sizes)}.")
        return sizes.pop() if sizes else None

    @property
    def hash(self) -> int:
        return hash((self.name, self.sections, self.spec))

    def label(self, *_: Any, **__: Any) -> str:
        return self.name

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> Self:
        return self.mapped(lambda section: [op.map_wires(wire_map) for op in section])

    def __copy__(self) -> Self:
        return self.mapped(lambda section: section)

    def _flatten(self) -> tuple[Any, Any]:
        return self.sections, (self.spec, self.times)

    @classmethod
    def _unflatten(cls, data: Any, metadata: Any) -> Self:
        return cls(data, *metadata)

    def owner(self, index: int) -> tuple[Operator, int]:
        """The operator that an entry of `data` belongs to, and its index there."""
        return [(op, i) for op in self._operators() for i in range(len(op.data))][index]

    @property
    def grad_recipe(self) -> list[Any]:
        return [None] * self.num_params

    @property
    def parameter_frequencies(self) -> "_Frequencies":
        return _Frequencies(self)

    def frequencies(self, index: int) -> Any:
        """The frequencies of one parameter, for PennyLane's parameter-shift rule."""
        op, inner = self.owner(index)
        return op.parameter_frequencies[inner]


@dataclass
class _Frequencies:
    """Looks up on demand, since only the parameters that are trained need frequencies."""

    block: Block

    def __getitem__(self, index: int) -> Any:
        return self.block.frequencies(index)


def bound(op: Operator, params: Sequence[Any]) -> Operator:
    """The operator with these parameters; itself if they are its own."""
    if all(a is b for a, b in zip(params, op.data, strict=True)):
        return op
    with QueuingManager.stop_recording():
        return qml.ops.functions.bind_new_parameters(op, params)


@qml.ops.functions.bind_new_parameters.register(Block)
def _bind(block: Block, params: Sequence[Any]) -> Block:
    remaining = iter(params)
    return block.mapped(lambda ops: [bound(op, [next(remaining) for _ in op.data]) for op in ops])


def inside(operators: Iterable[Operator]) -> Iterator[Operator]:
    """The operators, each before those that it holds."""
    for op in operators:
        yield op
        if isinstance(op, Block):
            yield from inside(op._operators())


class Loop(Block):
    """The sections are the guard, unless the loop tests at its end, and the body."""

    def frequencies(self, index: int) -> Any:
        raise repeated_gate(f"`{self.owner(index)[0].name}` in the loop at {self.spec.where}")

    def generator(self) -> Any:
        raise repeated_gate(f"A gate in the loop at {self.spec.where}")

    has_generator = False


class Switch(Block):
    """The sections are the branches."""


class Derivative(Block):
    """A whole circuit, whose results are to be their derivatives by one of its numbers.

    `spec` holds that number's index on the tape, and the estimator's options.
    """
