"""The exceptions and warnings that users may want to catch.

A refusal has two classes. One says what to do about it: `UnsupportedError` or `TooLargeError`.
The other is the ordinary exception for the place, such as `ValueError`, which scripts may already
catch. The package raises the combinations at the end of this module, and exports only the former.
"""

INSTEAD_OF_ENDLESS = (
    "In place of qw.steady_state, repeat the body for long enough to settle: in a Python `for`, or "
    "in a qw.while_loop that counts."
)


class NonTerminationError(RuntimeError):
    """A shot ran one loop for more than the device's `iteration_limit` rounds."""


class NonTerminationWarning(RuntimeWarning):
    """An exact result leaves out runs that never end; the message gives their probability."""


class UnsupportedError(Exception):
    """The program makes sense, but this device, method, transform or format cannot take it.

    The message names the culprit and the way out, which is often another device or `diff_method`.
    Bad input, such as an angle that is NaN, is never an `UnsupportedError`.
    """


class TooLargeError(Exception):
    """The method could take the program, but not at this size, within its time or memory.

    The message names the limit and the way out, which is often to use shots.
    """


class UnsupportedValueError(UnsupportedError, ValueError):
    """An `UnsupportedError` that is also a `ValueError`."""


class UnsupportedTypeError(UnsupportedError, TypeError):
    """An `UnsupportedError` that is also a `TypeError`."""


class TooLargeValueError(TooLargeError, ValueError):
    """A `TooLargeError` that is also a `ValueError`."""


# In the other order, Python 3.13 refuses the call of `__new__` by which Dask unpickles it.
class TooLargeMemoryError(MemoryError, TooLargeError):
    """A `TooLargeError` that is also a `MemoryError`."""


class UnsupportedAttributeError(UnsupportedError, AttributeError):
    """An `UnsupportedError` that is also an `AttributeError`."""


class UnsupportedNotImplementedError(UnsupportedError, NotImplementedError):
    """An `UnsupportedError` that is also a `NotImplementedError`."""
