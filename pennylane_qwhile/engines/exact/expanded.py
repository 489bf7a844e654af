"""The route for a program with waiting times, with its gradient through classical code."""

from collections.abc import Sequence

import numpy as np

from ...compiler.dependence import in_classical_code
from ...language import Program
from ..job import Route
from ..requests import Answer, Cotangents, MeasurementRequest, Solved
from .classical import WithTangents
from .waiting import Expansion, in_exponentials


class Expanded:
    """A solution that keeps the counts out of the classical states: see `waiting`.

    `classical` is as for `routes.solve`.

    Raises:
        NoExpansion: Here, or from the gradient.
    """

    route: Route = "density_matrix"
    vector = None

    def __init__(
        self,
        program: Program,
        values: Sequence[float],
        requests: Sequence[MeasurementRequest],
        classical: frozenset[int],
    ) -> None:
        rewritten, asked = in_exponentials(program, requests, values)
        self._own = dict(zip(requests, asked, strict=True))
        # The strength of a damping was in an angle, and is now in probabilities.
        classical |= in_classical_code(rewritten, ()) - in_classical_code(program, ())
        self._solved: Solved
        if classical:
            self._solved = WithTangents(rewritten, values, asked, classical, expand=True)
            self._solved.solution.warn()
        else:
            self._solved = Expansion(rewritten, values, asked)
            self._solved.warn()
            self._solved.warn_of_rare_events()
        self.nbytes = self._solved.nbytes

    def value(self, request: MeasurementRequest) -> dict[float, Answer]:
        """The result for each level that can occur."""
        return self._solved.value(self._own[request])

    def gradient(self, cotangents: Cotangents) -> np.ndarray:
        """The derivatives by all parameters."""
        return self._solved.gradient([(self._own[x], level, dy) for x, level, dy in cotangents])
