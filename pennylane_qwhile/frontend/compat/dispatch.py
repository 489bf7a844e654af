"""How a measurement value gets its say in `theta * value`, whatever the kind of `theta`.

Python asks the left operand first. Numbers, JAX and Torch pass on what they don't know, and NumPy
calls `__array_ufunc__`. Two kinds of left operand do neither.

PennyLane's tensor has an `__array_ufunc__` that never gives way. NumPy overrules the order from
left to right only for an operand that is an instance of the other's class. So from NumPy's look-up
of `__array_ufunc__` until its call, a value gives that tensor as its `__class__`.

autograd takes the number out of its box before it calls NumPy, and boxes the result. So a value
takes the box back from autograd's frame, and is entered in autograd's table as its own box.
"""

import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from autograd.extend import Box, primitive
from pennylane.numpy import tensor

from ...errors import UnsupportedTypeError
from .stack import frames, module_of

_PRIMITIVE = primitive(abs).__code__  # shared by all functions that autograd differentiates


class _Dispatch(threading.local):
    look_ups = 0  # of `__array_ufunc__` by NumPy, since the last call of it
    keeps_boxes = 0  # the id of the latest result that was computed from autograd's boxes


_dispatch = _Dispatch()


class _CountedLookUp:
    """`__array_ufunc__`. NumPy looks it up on the class."""

    def __get__(self, instance: "Dispatching | None", owner: type) -> Callable[..., object]:
        if instance is not None:
            return partial(_array_ufunc, instance)
        _dispatch.look_ups += 1
        return _array_ufunc


def _array_ufunc(
    value: "Dispatching", ufunc: np.ufunc, method: str, *inputs: object, **options: object
) -> object:
    # An operator of NumPy's looks once to see whether it should give way, and then calls the ufunc.
    is_operator = _dispatch.look_ups > 1 and isinstance(inputs[0], np.ndarray | np.generic)
    _dispatch.look_ups = 0
    is_operator = is_operator and not isinstance(inputs[0], Dispatching)
    call = partial(value.apply_ufunc, ufunc, method, options=options, is_operator=is_operator)
    return _with_boxes(ufunc, inputs, call)


def _with_boxes(
    function: object, args: Sequence[object], call: Callable[[Sequence[object]], object]
) -> object:
    """Call with the arguments as they were before autograd unboxed them, once for each trace."""
    boxed = args
    for frame in frames():
        if module_of(frame) == __name__:
            continue
        if frame.f_code is not _PRIMITIVE or frame.f_locals["f_raw"] is not function:
            break
        boxed = frame.f_locals["args"]
    result = call(boxed)
    if isinstance(result, Dispatching):  # autograd asks for shapes before it boxes a result
        _dispatch.keeps_boxes = id(result) if boxed is not args else 0
    return result


def _as_its_own_box(value: "Dispatching", trace: int, node: object) -> "Dispatching":
    if id(value) != _dispatch.keeps_boxes:
        raise UnsupportedTypeError(
            "autograd has put a trainable number and a measurement value into one array, and "
            "would lose the gradient. Combine them one by one, as in `theta * n + phi`."
        )
    return value


class Dispatching:
    """A base class that receives NumPy's calls, with the operands as the user gave them."""

    __array_ufunc__ = _CountedLookUp()

    def __init_subclass__(cls) -> None:
        Box.type_mappings[cls] = _as_its_own_box

    def __init__(self) -> None:
        _dispatch.look_ups = 0  # one that no call has followed, such as a documentation tool's

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return tensor if _dispatch.look_ups else type(self)

    def __array_function__(
        self,
        function: Callable[..., object],
        types: Sequence[type],
        args: Sequence[object],
        kwargs: Mapping[str, object],
    ) -> object:
        return _with_boxes(function, args, partial(self.apply_function, function, options=kwargs))

    def unwrap(self) -> None:
        """PennyLane's tensor calls this if it comes first, and would then return rubbish."""
        raise UnsupportedTypeError(
            "Pass a measurement value to NumPy before a PennyLane tensor, not after."
        )

    def apply_ufunc(
        self,
        ufunc: np.ufunc,
        method: str,
        inputs: Sequence[object],
        options: Mapping[str, object],
        is_operator: bool,
    ) -> object:
        """A ufunc's result. With `is_operator` the user wrote `a & b`, not `np.bitwise_and`."""
        raise NotImplementedError

    def apply_function(
        self, function: Callable[..., object], args: Sequence[object], options: Mapping[str, object]
    ) -> object:
        """The result of any other function of NumPy's."""
        raise NotImplementedError
