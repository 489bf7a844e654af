"""The numbers that meet a measurement value: constants, or tensors that may be trained."""

from math import isfinite

import numpy as np
import pennylane as qml
from pennylane.typing import TensorLike

from ..compat.stack import user_line
from ..refusals import UnsupportedCallError, unsupported_call
from .elements import Elements
from .expressions import Captured, Traced, apply, clock


def traced_number(x: TensorLike, call: str) -> Traced:
    """A scalar of any framework as an expression. `call` names the function in errors."""
    if isinstance(x, int) or (isinstance(x, float) and isfinite(x)):
        return Traced.of(x)
    if _may_be_trained(x, call):
        return Traced(Captured(next(clock), x, str(user_line())), "float")
    number = np.asarray(qml.math.unwrap([x])[0]).item()
    if not np.isfinite(number):
        raise not_real(call, repr(number))
    if not isinstance(number, complex):
        return Traced.of(number)
    if number.real:
        raise not_real(call, "a complex number")
    return Traced.of(number.imag).typed("imaginary")


def traced_array(x: TensorLike, call: str) -> tuple[Elements, Traced | None]:
    """An array of numbers as an expression for each element, and one for a batch of them.

    The latter, of an array with one axis, stands for that entry's number in each entry of a batch.
    """
    shape, where = tuple(qml.math.shape(x)), str(user_line())
    if _may_be_trained(x, call):
        x, index = x.copy() if isinstance(x, np.ndarray) else x, next(clock)
        items = [Traced(Captured(index, x, where, k), "float") for k in range(int(np.prod(shape)))]
        in_batch = Traced(Captured(next(clock), x, where), "float")
    else:
        array = np.asarray(qml.math.unwrap([x])[0])
        items = [traced_number(number, call) for number in array.ravel().tolist()]
        numbers = (array.imag if array.dtype.kind == "c" else array).astype(float)
        in_batch = Traced(Captured(next(clock), numbers, where), "float")
        if array.dtype.kind in "biu":
            in_batch = apply("floor", in_batch)
        in_batch = in_batch.typed(items[0].kind) if items else in_batch
    elements = np.fromiter(items, object, len(items)).reshape(shape)
    return elements, in_batch if len(shape) == 1 else None


def _may_be_trained(x: TensorLike, call: str) -> bool:
    """Whether a framework can differentiate by it. What is no real number is refused."""
    interface = qml.math.get_interface(x)
    is_tensor = interface in ("autograd", "jax", "torch") and hasattr(x, "dtype")
    dtype = qml.math.get_dtype_name(x) if is_tensor else np.asarray(x).dtype.name
    if not dtype.startswith(("bool", "int", "uint", "float", "complex")):
        raise not_real(call, repr(x))
    # JAX marks what it trains only in a run of its own, which must have the same structure.
    is_trainable = is_tensor and (interface == "jax" or qml.math.requires_grad(x))
    if is_trainable and dtype.startswith("complex"):
        raise not_real(call, "a complex number")
    return is_trainable and (dtype.startswith("float") or qml.math.is_abstract(x))


def not_real(call: str, operand: str) -> UnsupportedCallError:
    """The error for an operand that is not finite and real."""
    reason = "An outcome or a count combines with finite real numbers."
    return unsupported_call(f"{call} with {operand}", reason)
