"""What every sampling engine takes and gives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..errors import NonTerminationError
from ..language import Program, While


@dataclass(frozen=True)
class Job:
    """Run `program` at these parameter values for `shots` independent shots.

    The seed, any integer in [0, 2**63), fixes the outcomes, and any two seeds give independent
    ones. A loop may run `iteration_limit` rounds each time it is entered. `table` is what the
    program's `Entry` expressions read.
    """

    program: Program
    values: tuple[float, ...]
    shots: int
    seed: int
    iteration_limit: int = 100_000
    table: np.ndarray = field(default_factory=lambda: np.zeros(0))


class Outcomes(NamedTuple):
    """The final values of the program's outputs: distinct `rows`, each seen `counts` times.

    `rows` holds doubles, one column for each output, in an order that the seed fixes. Discarded
    shots are in no row.
    """

    rows: np.ndarray
    counts: np.ndarray


def combine(pieces: Sequence[Outcomes]) -> Outcomes:
    """All the pieces' shots as distinct rows, sorted, so that the pieces' order leaves no trace."""
    rows = np.concatenate([piece.rows for piece in pieces], dtype=float) + 0.0  # no negative zeros
    counts = np.concatenate([piece.counts for piece in pieces], dtype=np.int64)
    if not len(rows):
        return Outcomes(rows, counts)
    if rows.shape[1]:
        order = np.argsort(rows[:, 0]) if rows.shape[1] == 1 else np.lexsort(rows.T[::-1])
        rows, counts = rows[order], counts[order]
    above, below = rows[:-1], rows[1:]
    differs = (above != below) & ~(np.isnan(above) & np.isnan(below))
    starts = np.flatnonzero(np.concatenate([[True], differs.any(axis=1)]))
    return Outcomes(rows[starts], np.add.reduceat(counts, starts))


def endless(loop: While, limit: int) -> NonTerminationError:
    """The error for a shot that is about to pass the iteration limit in this loop."""
    return NonTerminationError(
        f"The loop at {loop.where or 'an unknown line'} was still running after {limit:,} rounds "
        "of one shot. If it does end, raise the device's iteration_limit; otherwise check its "
        "guard, or bound it with max_iterations."
    )
