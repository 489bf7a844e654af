"""Make each trainable number a parameter of the tape, and the angle of a gate or a strength.

A framework differentiates by a tape's parameters alone. A tensor elsewhere would get a derivative
of 0 in silence. One can hide in a measurement value, or among an operator's hyperparameters, as
the angle of `qml.ftqc.measure_arbitrary_basis` and the exponent of `qml.pow` do.
"""

from collections.abc import Iterable, Iterator, Sequence

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Channel, Operator, StatePrepBase
from pennylane.ops import Adjoint, CompositeOp, Conditional, Controlled, MeasurementValue, Pow
from pennylane.typing import TensorLike

from ...errors import UnsupportedValueError
from .. import arrays
from ..tracing.angles import COMMON_GATES, rewrapped
from ..tracing.constructs import Construct
from ..tracing.expressions import Captured, Traced
from ..tracing.markers import Fence, Update
from ..tracing.queues import Queued
from ..tracing.values import as_value, values_in
from .blocks import CapturedParameters, Computed, Loop, Nested, Operators, Switch, inside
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
    return [*(x.tensor for x in _captured(items)), *in_settings]


def exposed(
    operators: Operators, results: Sequence[MeasurementProcess], only_traced: bool
) -> Operators:
    """The operators, and one more whose parameters are the tensors in measurement values.

    PennyLane's tensors are trainable by default. With `only_traced`, these count as such only
    while a framework differentiates by them.
    """
    if not (captured := _captured([*inside(operators), *results])):
        return operators
    tensors = [arrays.untraced(x.tensor) if only_traced else x.tensor for x in captured]
    return *operators, CapturedParameters(captured, data=tensors)


def _captured(items: Sequence[Queued]) -> tuple[Captured, ...]:
    shown = {x for item in items if isinstance(item, CapturedParameters) for x in item.spec}
    found = (x for item in items for traced in _expressions(item) for x in traced.captured)
    return tuple(x for x in dict.fromkeys(found) if x not in shown)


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
                return [item.spec.value]
        return ()
    if type(item) is Conditional:
        return [as_value(item.meas_val).traced, *_expressions(item.base)]
    if type(item) in COMMON_GATES or isinstance(item, Operator):
        return [value.traced for x in item.data for value in values_in(x)]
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
            yield from (captured.tensor for captured in as_value(x).traced.captured)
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
