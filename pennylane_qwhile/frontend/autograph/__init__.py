"""Python's own control flow on outcomes, as this package's loops, branches and variables.

A function's `source` goes through `conversion`, which turns each `if`, `while` and `for` into a
call of `conditions` or `repetition`, with its blocks as inner functions. Those run as ordinary
Python until a condition is a measurement value. Then `branching` or `looping` records the blocks,
and keeps the names that these assign in variables (`carried`). `calls` converts the helpers in
turn, and `functional` gives PennyLane's `while_loop`, `for_loop` and `cond` the same meaning.
"""

from collections.abc import Callable
from copy import copy
from functools import wraps
from typing import TypeVar, cast

import pennylane as qml

from ..refusals import refuse_capture
from .calls import converted_root
from .trace import tracing

Function = TypeVar("Function", bound=Callable[..., object])


def autograph(function: Function) -> Function:
    """Let Python's `while`, `if`, `for`, `and`, `or` and `not` depend on outcomes.

    They keep Python's meaning, in the function and in the helpers of yours that it calls. So do
    `break`, `continue` and `return`, and `qml.while_loop`, `qml.for_loop` and `qml.cond` with their
    carried values. Numbers and arrays that change under an outcome's control become variables of
    the shot. Control flow that no outcome decides runs as usual.

    Args:
        function: A quantum function or a QNode. Its source must be in a file or a notebook.

    Returns:
        A function with the same arguments, or a new QNode. Where Python's meaning can't be kept,
        as with a list that grows from round to round, it raises a `qw.UnsupportedError` that names
        the line.

    Examples:
        >>> @qml.qnode(qml.device("qwhile.qubit"))
        ... @qw.autograph
        ... def mean_rounds(theta):
        ...     rounds = 0
        ...     while qml.measure(0) == 0:
        ...         qml.RY(theta, 0)
        ...         rounds += 1
        ...     return qml.expval(rounds)
        >>> print(round(mean_rounds(np.pi / 3), 6))
        4.0
    """
    if isinstance(function, qml.QNode):
        qnode = copy(function)
        qnode.func = autograph(function.func)
        return qnode
    if not callable(function):
        raise TypeError(f"qw.autograph takes a function or a QNode, not {function!r}.")

    @wraps(function)
    def traced(*args: object, **kwargs: object) -> object:
        refuse_capture("qw.autograph")
        with tracing(function):
            return converted_root(function)(*args, **kwargs)

    return cast(Function, traced)
