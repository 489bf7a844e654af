"""When the exact engine takes a number for 0, or a result for settled.

A state has the trace 1, so these are probabilities or ratios, and none depends on a user's unit.
All follow from a double's precision of 2e-16 and from the nine digits that results are to have.
"""

import numpy as np

# The most that rounding changes a state's trace in one product of matrices.
PRODUCT_ERROR = 1e-15
# A probability that may be left out. It is what some tens of products leave of a 0.
NEGLIGIBLE = 1e-14
# The most that rounding changes a trace in one round of a loop, of up to a hundred products. A
# loop that is left less often than this looks as if it never were.
ROUND_ERROR = 1e-13
# A probability that counts as 0 even on a state vector, which keeps twice the digits of a small
# probability. Its amplitude, 1e-12, is what thousands of gates leave of a 0.
IMPOSSIBLE = 1e-24

# A result has settled once it changes by less than this share of itself.
RELATIVE_ERROR = 1e-9
# A result that is smaller than this share of its terms has cancelled, and keeps fewer digits.
CANCELLED = 1e-3


def negligible(passed: float) -> float:
    """The probability below which runs count as impossible, if `passed` pass the postselections."""
    return min(NEGLIGIBLE, RELATIVE_ERROR * passed)


def agree(first: np.ndarray, second: np.ndarray, terms: np.ndarray | float) -> bool:
    """Whether two truncations give the same numbers. `terms` is the size of what each sums up."""
    size = np.maximum(abs(second), CANCELLED * terms)
    return bool(np.all(abs(first - second) <= RELATIVE_ERROR * size))
