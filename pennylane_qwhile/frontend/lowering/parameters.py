"""Make each trainable number a parameter of the tape, and the angle of a gate or a strength.

A framework differentiates by a tape's parameters alone. A tensor elsewhere would get a derivative
of 0 in silence. One can hide in a measurement value, or among an operator's hyperparameters, as
the angle of `qml.ftqc.measure_arbitrary_basis` and the exponent of `qml.pow` do.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Channel, Operator, StatePrepBase
from pennylane.ops import Adjoint, CompositeOp, Conditional, Controlled, MeasurementValue, Pow
from pennylane.typing import TensorLike

from ...errors import UnsupportedValueError
from .. import arrays
from ..tracing.angles import COMMON_GATES, rewrapped
from ..tracing.constructs import Construct
from ..tracing.expressions import Captured, Traced, captured_in
from ..tracing.markers import Draw, Fence, Update
from ..tracing.queues import Queued
from ..tracing.values import as_value, values_in
from .blocks import WHOLE, CapturedParameters, Computed, Loop, Nested, Operators, Switch, inside
from .gates import GIVEN_BY_MATRIX, has_angles
from .measurements import values_read
from .standard_form import decomposed

# Which gates these become depends on their numbers, or they stay matrices.
_SHAPED_BY_THEIR_NUMBERS = (
    *GIVEN_BY_MATRIX,
    *(Channel, StatePrepBase, qml.MottonenStatePreparation, qml.SpecialUnitary, qml.ops.Exp, Pow),
)


def hidden_parameters(items: Sequence[Queued]) -> list[TensorLike]:
    """The tensors that a gradient may need, and that are not among the tape's parameters."""
    operators = (x for x in items if type(x) not in COMMON_GATES and isinstance(x, Operator))
    in_settings = (x for op in operators for x in _in_hyperparameters(op))
    tensors = {x.index: x.tensor for x in _captured(items)}
    return [*tensors.values(), *in_settings]


def exposed(
    operators: Operators, results: Sequence[MeasurementProcess], only_traced: bool, whole: bool
) -> Operators:
    """The operators, and one more whose parameters are the tensors in measurement values.

    PennyLane's tensors are trainable by default. With `only_traced`, these count as such only
    while a framework differentiates by them. With `whole`, an array is one parameter, which is far
    quicker. Otherwise each element is one, as PennyLane's Jacobians need.
    """
    found = _captured([*inside(operators), *results])
    if whole:
        firsts = {x.index: x for x in found}.values()
        captured = [x if x.position is None else replace(x, position=WHOLE) for x in firsts]
    else:
        captured = list(dict.fromkeys(found))
    if not captured:
        return operators
    tensors = {x.index: x.tensor for x in captured}
    if only_traced:
        tensors = {index: arrays.untraced(x) for index, x in tensors.items()}

    def number(x: Captured) -> TensorLike:
        if x.position is None or x.position == WHOLE:
            return tensors[x.index]
        return tensors[x.index][tuple(map(int, np.unravel_index(x.position, x.tensor.shape)))]

    return *operators, CapturedParameters(tuple(captured), data=map(number, captured))


def _captured(items: Sequence[Queued]) -> list[Captured]:
    """Those in the items that are no parameters yet, perhaps repeated."""
    shown = {x.index for item in items if isinstance(item, CapturedParameters) for x in item.spec}
    found = captured_in(traced for item in items for traced in _expressions(item))
    return [x for x in found if x.index not in shown]


def _expressions(item: Queued) -> Sequence[Traced]:
    """What an operator or a measurement process computes from outcomes."""
    if isinstance(item, Construct):
        match item:
            case Fence():
                return item.spec.block.conditions
            case Loop() | Switch():
                return item.spec.conditions
            case Computed():
                return item.spec.angles
            case Update():
                return item.spec.values
            case Draw():
                return item.spec.probabilities
        return ()
    if type(item) is Conditional:
        return [as_value(item.meas_val).traced, *_expressions(item.base)]
    if type(item) in COMMON_GATES or isinstance(item, Operator):
        return [y for x in item.data for value in values_in(x) for y in value.elements.flat]
    return [value.traced for value in values_read(item)]


def _in_hyperparameters(op: Operator) -> list[TensorLike]:
    """The trainable tensors of an operator that are not in its data."""
    if type(op) in COMMON_GATES or isinstance(op, Construct):
        return []
    operands = op.operands if isinstance(op, CompositeOp) else ()
    found = _tensors([*op.hyperparameters.values(), *operands])
    return [x for x in found if not any(x is y for y in op.data)]


def _tensors(things: Iterable[object]) -> Iterator[TensorLike]:
    for x in things:
        if isinstance(x, MeasurementValue):
            yield from {y.index: y.tensor for y in captured_in(as_value(x).elements.flat)}.values()
        elif isinstance(x, list | tuple):
            yield from _tensors(x)
        elif isinstance(x, Operator):
            yield from (*_tensors(x.data), *_in_hyperparameters(x))
        elif "float" in str(getattr(x, "dtype", "")) and qml.math.requires_grad(x):
            yield x


def broadcasts_only_angles(operators: Iterable[Operator]) -> bool:
    """Whether the entries of a batch differ only in angles, so that one program serves them all."""
    with qml.QueuingManager.stop_recording():
        return all(_is_broadcast_in_angles(op) for op in operators if op.data and op.batch_size)


def _is_broadcast_in_angles(op: Operator) -> bool:
    if isinstance(op, Nested):
        return broadcasts_only_angles(op.operators())
    if isinstance(op, Construct) or has_angles(op):
        return True
    if isinstance(op, Controlled | Adjoint):
        return _is_broadcast_in_angles(op.base)
    if isinstance(op, _SHAPED_BY_THEIR_NUMBERS) or not op.has_decomposition:
        return False
    return broadcasts_only_angles(op.decomposition())


def with_trainable_angles(operators: Iterable[Operator]) -> Operators:
    """The operators with each trainable one decomposed until its parameters are angles."""
    return tuple(new for op in operators for new in _down_to_angles(op))


def _down_to_angles(op: Operator) -> Sequence[Operator]:
    if type(op) in COMMON_GATES:
        return [op]
    if isinstance(op, Nested):
        return [op.mapped(with_trainable_angles)]
    if not (hidden := _in_hyperparameters(op)):
        is_whole = has_angles(op) or isinstance(op, (Channel, *GIVEN_BY_MATRIX))
        if is_whole or not any(map(qml.math.requires_grad, op.data)):
            return [op]
    if isinstance(op, Controlled | Adjoint):
        parts = [rewrapped(op, part) for part in _down_to_angles(op.base)]
        return parts[::-1] if isinstance(op, Adjoint) else parts
    # The power of a gate without an angle has a decomposition at some exponents, without them.
    loses_exponent = (
        isinstance(op, Pow) and qml.math.requires_grad(op.z) and not op.base.has_generator
    )
    if op.has_decomposition and not loses_exponent:
        return with_trainable_angles(decomposed(op))
    if any(map(arrays.is_traced, hidden)):
        raise UnsupportedValueError(
            f"A number in `{op.name}` is being trained, but it is not the angle of a gate with a "
            "generator. Build the operator from rotations, or make the number a constant."
        )
    return [op]
