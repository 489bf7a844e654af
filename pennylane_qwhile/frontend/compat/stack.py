"""Who is calling: the user's line for messages, and the library that asks about a value."""

import sys
import warnings
from collections.abc import Iterator
from traceback import walk_tb
from types import CodeType, FrameType
from typing import NamedTuple

_OURS = __name__.partition(".")[0]
_LIBRARIES = {_OURS, "pennylane", "numpy", "autograd", "autoray", "contextlib"}
# These hand a call on to a measurement value for somebody else.
_GO_BETWEENS = (
    f"{_OURS}.frontend.",
    "pennylane.math.",
    "pennylane.numpy.",
    "numpy.",
    "autograd.",
    "autoray.",
)
_warned: dict[str | tuple[str, type[Warning], int], int] = {}  # Python's record of what it showed


class Line(NamedTuple):
    """A line of the user's code."""

    path: str
    number: int

    def __str__(self) -> str:
        name = self.path.replace("\\", "/").rpartition("/")[2]
        return f"{name}:{self.number}"

    def warn(self, message: str) -> None:
        """Give a `UserWarning` that points to this line."""
        warnings.warn_explicit(message, UserWarning, self.path, self.number, registry=_warned)


def frames() -> Iterator[FrameType]:
    """The calls that are under way, the innermost first."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = frame.f_back


def module_of(frame: FrameType) -> str:
    """The name of the module whose code the frame runs."""
    return frame.f_globals.get("__name__") or ""


def user_line() -> Line:
    """The line of the user's code that is running, so that errors and warnings can name it."""
    frame = sys._getframe(1)
    while frame.f_back and module_of(frame).partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
    return Line(frame.f_code.co_filename, frame.f_lineno)


def raised_at(error: BaseException) -> tuple[CodeType, Line] | None:
    """The last of the user's code in the error's traceback, and the line there."""
    steps = walk_tb(error.__traceback__)
    own = [(x.f_code, k) for x, k in steps if module_of(x).partition(".")[0] not in _LIBRARIES]
    return next(((code, Line(code.co_filename, number)) for code, number in reversed(own)), None)


def asking_frame() -> FrameType:
    """The code that wants an answer from a measurement value, perhaps by way of `qml.math`."""
    frame = sys._getframe(1)
    while frame.f_back and module_of(frame).startswith(_GO_BETWEENS):
        frame = frame.f_back
    return frame


def pennylane_is_asking() -> bool:
    """Whether PennyLane's own code, rather than the user's, is working on a measurement value.

    PennyLane takes a gate's angle for a number. It hashes the angle, casts it to the type of
    another, and asks whether it is close to 0 or to another. The answers that keep a circuit right
    there, such as "not known to be close", would be wrong answers to a user.
    """
    return module_of(asking_frame()).startswith("pennylane.")


def pennylane_is_hashing() -> bool:
    """Whether PennyLane wants a hash of a measurement value for that of an operator or a result."""
    return pennylane_is_asking() and asking_frame().f_code.co_name == "__hash__"


def pennylane_wants_only_a_type() -> bool:
    """Whether PennyLane 0.46 is making an array of an angle, to keep its shape and dtype alone."""
    return pennylane_is_asking() and asking_frame().f_code.co_name == "_canonicalize_abstract_type"


def numpy_is_reading_an_attribute() -> bool:
    """Whether the property that calls this is being read by NumPy's Python code.

    `np.mean([a, b])` casts its result to the result's own `dtype` if it has one, and a measurement
    value can't be cast to a number.
    """
    return module_of(sys._getframe(2)).startswith("numpy.")


def is_variable_of_a_qnode(name: str) -> bool:
    """Whether a QNode's function, or one that it has called, shares this variable with a body.

    The rest of that function can build gates from it. A variable from beyond can only be a log.
    """
    for frame in frames():
        if module_of(frame) == "pennylane.workflow.qnode":
            return False
        if name in frame.f_code.co_cellvars:
            return True
    return False


def jax_wants_an_array() -> bool:
    """Whether a function of JAX's has been given a value. Its operators give way to the value's."""
    frame = asking_frame()
    is_jax = module_of(frame).startswith("jax.")
    return is_jax and frame is not None and frame.f_code.co_name != "deferring_binary_op"
