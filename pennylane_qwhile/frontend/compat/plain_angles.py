"""`qml.math` on one of PennyLane's own measurement values, as far as an angle needs it.

`qml.RX(0.3 * qml.measure(0), 1)` holds no object of ours, and PennyLane draws it and adds noise to
it before a device sees the tape. For that it rounds, compares and prints the angle by `qml.math`,
which raises on such a value. This module is a backend of autoray, the dispatcher behind
`qml.math`. It has the functions that would raise there, and hands every other call on.
"""

from collections.abc import Callable

import autoray
from pennylane.ops import MeasurementValue

from ..refusals import unsupported_call
from .stack import pennylane_is_asking

_USUAL_BACKEND = "autograd"  # autoray's choice for any class of PennyLane's


class _Printable(MeasurementValue):
    def __format__(self, options: str) -> str:
        return "?"


def _to_numpy(value: MeasurementValue, **_: object) -> MeasurementValue:
    return _Printable(value.measurements, value.processing_fn)


def _unchanged(value: MeasurementValue, *_: object) -> MeasurementValue:
    return value


_FOR_PENNYLANE: dict[str, Callable[..., object]] = {
    "to_numpy": _to_numpy,
    "real": _unchanged,
    "round": _unchanged,  # only to hash the angle
    "allclose": lambda a, b, **_: a is b,  # whether they are known to be close
}


def _backend_function(name: str, usual: Callable[..., object]) -> Callable[..., object]:
    def function(*args: object, **kwargs: object) -> object:
        if name in _FOR_PENNYLANE and pennylane_is_asking():
            return _FOR_PENNYLANE[name](*args, **kwargs)
        try:
            return usual(*args, **kwargs)
        except TypeError as error:
            way_out = "This one comes straight from qml.measure: pass qw.Variable(m) instead."
            raise unsupported_call(f"qml.math.{name}", way_out) from error

    return function


def __getattr__(name: str) -> object:
    """Where autoray looks for a function of this backend."""
    if name.startswith("__"):
        raise AttributeError(name)
    try:
        usual = autoray.get_lib_fn(_USUAL_BACKEND, name)
    except ImportError:
        raise AttributeError(name) from None
    is_function = callable(usual) and not isinstance(usual, type)
    return _backend_function(name, usual) if is_function else usual


# For this one autoray has a default of its own, which would come first.
autoray.register_function(__name__, "get_dtype_name", lambda _: "float64")
autoray.register_backend(_Printable, "numpy")
autoray.register_backend(MeasurementValue, __name__)
if autoray.infer_backend(MeasurementValue([])) != __name__:  # it has met the class before
    autoray.autoray._infer_class_backend_cached.cache_clear()
