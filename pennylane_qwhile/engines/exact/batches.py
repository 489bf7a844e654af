"""A batch of inputs as one problem: each matrix of the graph becomes a stack, one for each entry.

The parameters that are broadcast are then arrays. Gates without them are multiplied out once for
all entries, and Python's share of the work is that of a single entry. Only the ordinary course is
taken together. Whatever needs a decision for an entry, such as a truncation, more digits, a warning
or an error, raises `OneByOne`.
"""

import numpy as np

from ...language import Expr, ParameterValues, parameters_in


class OneByOne(Exception):
    """The entries of this batch must be solved one at a time. The message says why."""


def batch_shape(values: ParameterValues) -> tuple[int, ...]:
    """(entries,) if some parameters are broadcast, and otherwise ()."""
    return next((x.shape for x in values if isinstance(x, np.ndarray)), ())


def is_broadcast(expr: Expr | None, values: ParameterValues) -> bool:
    """Whether the expression differs among the entries."""
    return expr is not None and any(isinstance(values[i], np.ndarray) for i in parameters_in(expr))
