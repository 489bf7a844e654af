"""Loops and branches as PennyLane operators: one operator that holds lists of others."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import pennylane as qml
from pennylane.operation import Operator
from pennylane.queuing import QueuingManager
from pennylane.wires import Wires

from ..language import Var
from .operators import ONLY_HERE, Construct
from .values import Reading

Section = tuple[Operator, ...]


def repeated_gate(culprit: str) -> ValueError:
    """The error for a shift or Hadamard-test gradient of a gate that can run many times."""
    return ValueError(
        f"{culprit} has a trainable parameter and can run many times, where parameter-shift and "
        "Hadamard-test gradients are wrong. Use diff_method='eul' or 'best'."
    )


class Block(Construct):
    """Sections of operators. Its `data` is all their parameters, in order."""

    grad_method = "A"  # so that PennyLane's rules ask for frequencies, not finite differences

    def __init__(self, sections: Iterable[Iterable[Operator]], spec: Any) -> None:
        self._name, self._id, self._pauli_rep = type(self).__name__, None, None
        self._hyperparameters = {"sections": tuple(map(tuple, sections)), "spec": spec}
        self._wires = Wires.all_wires([op.wires for op in self._operators()])
        self.queue()

    @property
    def sections(self) -> tuple[Section, ...]:
        return self.hyperparameters["sections"]

    def _operators(self) -> Iterator[Operator]:
        return (op for section in self.sections for op in section)

    def mapped(self, function: Callable[[Section], Iterable[Operator]]) -> Self:
        """A copy with each section transformed."""
        with QueuingManager.stop_recording():
            return type(self)(map(function, self.sections), self.spec)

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
        return self.sections, self.spec

    @classmethod
    def _unflatten(cls, data: Any, metadata: Any) -> Self:
        return cls(data, metadata)

    def owner(self, index: int) -> tuple[Operator, int]:
        """The operator that an entry of `data` belongs to, and its index there."""
        return [(op, i) for op in self._operators() for i in range(len(op.data))][index]

    @property
    def grad_recipe(self) -> list[Any]:
        return [None] * self.num_params

    @property
    def parameter_frequencies(self) -> _Frequencies:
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


@qml.ops.functions.bind_new_parameters.register(Block)
def _bind(block: Block, params: Sequence[Any]) -> Block:
    remaining = iter(params)

    def bound(op: Operator) -> Operator:
        new = [next(remaining) for _ in op.data]
        unchanged = all(a is b for a, b in zip(new, op.data, strict=True))
        return op if unchanged else qml.ops.functions.bind_new_parameters(op, new)

    return block.mapped(lambda section: [bound(op) for op in section])


@dataclass(frozen=True)
class LoopSpec:
    """`condition` is the guard's value, or with `until` the value of the body that ends it."""

    condition: Reading
    until: bool
    rounds: Var
    max_iterations: int | None
    where: str


class Loop(Block):
    """The sections are the guard and the body."""

    def label(self, *_: Any, **__: Any) -> str:
        return "RepeatUntil" if self.spec.until else "While"

    def __repr__(self) -> str:
        return f"Loop(at {self.spec.where}; {ONLY_HERE})"

    def frequencies(self, index: int) -> Any:
        raise repeated_gate(f"`{self.owner(index)[0].name}` in the loop at {self.spec.where}")

    def generator(self) -> Any:
        raise repeated_gate(f"A gate in the loop at {self.spec.where}")

    has_generator = False


class Switch(Block):
    """`spec` holds a condition for each section but the last. The first that holds decides."""


class Derivative(Block):
    """A whole circuit, whose results are to be their derivatives by one of its numbers.

    `spec` holds that number's index on the tape, and the estimator's options.
    """
