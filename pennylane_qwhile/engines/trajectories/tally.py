"""The count of a job's outcomes so far."""

import numpy as np

from ..job import Outcomes, combine


class Tally:
    """A running total whose memory follows the number of distinct rows, not of shots."""

    def __init__(self, columns: int) -> None:
        self._pieces = [Outcomes(np.zeros((0, columns)), np.zeros(0, np.int64))]
        self._unmerged = 0

    def add(self, piece: Outcomes) -> None:
        """Count these outcomes too."""
        # Merging only once the rows have doubled keeps the total time near one sort.
        if self._unmerged > len(self._pieces[0].counts):
            self._pieces, self._unmerged = [self.total()], 0
        self._pieces.append(piece)
        self._unmerged += len(piece.counts)

    def total(self) -> Outcomes:
        """Everything counted so far."""
        return combine(self._pieces)

    def absorb(self, other: "Tally") -> None:
        """Count the other's outcomes too."""
        for piece in other._pieces:
            self.add(piece)
