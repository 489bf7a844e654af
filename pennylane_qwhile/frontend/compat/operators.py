"""Base classes that keep PennyLane's protocol for operators, which differs between its releases."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from copy import copy
from operator import attrgetter
from typing import Self

import numpy as np
import pennylane as qml
from pennylane.operation import Operation, Operator
from pennylane.ops import Adjoint, Controlled, Pow, SymbolicOp
from pennylane.queuing import QueuingManager
from pennylane.typing import TensorLike
from pennylane.wires import Wires

NO_WIRES = Wires([])
# The operators with a `base`. From PennyLane 0.46, not all of them derive from `SymbolicOp`.
WRAPPERS = (SymbolicOp, Adjoint, Controlled, Pow)
# `qml.specs` asks this kind of operator what it costs. PennyLane 0.46 has none, and counts all.
Costed: type = getattr(qml.resource, "ResourcesOperation", Operation)
# PennyLane 0.46 has a function for the frequencies of a gate's parameters, in place of a property.
frequencies_of = getattr(
    qml.gradients, "parameter_frequencies", attrgetter("parameter_frequencies")
)


class Rebuildable:
    """An operator that is its `data` and its `settings`. This gives PennyLane's pytree methods."""

    data: tuple[TensorLike, ...]

    @property
    def settings(self) -> Hashable:
        """All that makes up the operator, but for its data."""
        raise NotImplementedError

    @classmethod
    def rebuilt(cls, data: Sequence[TensorLike], settings: Hashable) -> Self:
        """The operator with these settings and this data."""
        raise NotImplementedError

    def _flatten(self) -> tuple[tuple[TensorLike, ...], Hashable]:
        return self.data, self.settings

    @classmethod
    def _unflatten(cls, data: Iterable[TensorLike], metadata: Hashable) -> Self:
        return cls.rebuilt(tuple(data), metadata)


def _bind(op: Rebuildable, params: Sequence[TensorLike]) -> Rebuildable:
    return op.rebuilt(params, op.settings)


def register_rebuildable(cls: type) -> type:
    """A class decorator: `bind_new_parameters` goes through `rebuilt`."""
    qml.ops.functions.bind_new_parameters.register(cls, _bind)
    return cls


class _Concrete(type(Operator)):  # type: ignore[misc]
    """Tests of a class that has no virtual subclasses, which take a fraction of the time."""

    __instancecheck__ = type.__instancecheck__


@register_rebuildable
class OwnOperator(Rebuildable, Operator, metaclass=_Concrete):
    """An operator that is described by one immutable `spec`, and is not queued when it is made.

    `Operator.__init__` would queue it and fix its wires, so the private attributes that PennyLane
    reads are set here instead.
    """

    spec: Hashable
    _id = _pauli_rep = None

    def __init__(self, spec: Hashable, wires: Wires = NO_WIRES, data: Iterable[TensorLike] = ()):
        self.spec, self._name = spec, type(self).__name__
        self._wires, self._data = wires, tuple(data)

    @property
    def data(self) -> tuple[TensorLike, ...]:  # type: ignore[override]
        return self._data

    @property
    def hyperparameters(self) -> dict[str, object]:
        return {"spec": self.spec}

    @property
    def num_params(self) -> int:
        return len(self.data)

    @property
    def ndim_params(self) -> tuple[int, ...]:
        return (0,) * self.num_params

    @property
    def batch_size(self) -> int | None:
        if not self.data:
            return None
        self._check_batching()
        return self._batch_size

    @property
    def settings(self) -> Self:
        return self

    @classmethod
    def rebuilt(cls, data: Sequence[TensorLike], settings: Hashable) -> Self:
        assert isinstance(settings, cls)
        return settings.with_data(data)

    def with_data(self, data: Sequence[TensorLike]) -> Self:
        """A copy with other parameters."""
        new = copy(self)
        new._data = tuple(data)
        return new

    def map_wires(self, wire_map: Mapping[Hashable, Hashable]) -> Self:
        new = copy(self)
        new._wires = Wires([wire_map.get(wire, wire) for wire in self.wires])
        return new

    def __copy__(self) -> Self:
        new = object.__new__(type(self))
        new.__dict__.update(self.__dict__)
        return new

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return copy(self)

    def identity(self) -> Hashable:
        """What the hash is taken of. PennyLane's cache of results trusts that hash."""
        return self._name, self.wires.labels, self.spec, tuple(map(_identity_of, self.data))

    def __hash__(self) -> int:
        return hash(self.identity())

    hash = property(__hash__)  # PennyLane 0.45 reads this instead


def _identity_of(tensor: TensorLike) -> Hashable:
    if qml.math.is_abstract(tensor):
        return id(tensor)
    return np.asarray(qml.math.unwrap([tensor])[0]).tobytes()


def bound(op: Operator, params: Sequence[TensorLike]) -> Operator:
    """The operator with these parameters; itself if they are its own."""
    if all(a is b for a, b in zip(params, op.data, strict=True)):
        return op
    with QueuingManager.stop_recording():
        return qml.ops.functions.bind_new_parameters(op, params)
