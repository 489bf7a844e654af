"""The choice between density matrices and state vectors.

The cost of density matrices follows from the program's graph. That of state vectors depends on how
many branches have a probability, which only following them shows. So state vectors get as much
time as density matrices would take, and if that is not enough, at most about half is wasted.

Costs are in processor cycles. They are fixed estimates, so a program takes the same route on
every machine.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...errors import TooLargeValueError
from ...language import Measure, Program, Reset, walk
from ..requests import Cotangents, MeasurementRequest, Solved
from .evaluation import USE_SHOTS
from .listing import graph_of, split_opening
from .scales import channel_rates
from .solution import MAX_QUBITS, Solution
from .states import MAX_STATES, TooManyStates

# Fitted to the programs of benchmarks/wide.py, on 7 to 10 qubits.
_PER_ENTRY = 30  # of a density matrix, at one node of the graph
_PASSES = 15  # around a loop, until its solver has converged
_PER_PRODUCT = 15  # of two entries, over all the products of whole matrices that a loop takes
_REFINEMENT = 16  # by how much a graph grows until a variable without a bound has settled

_CHEAP = 2e8  # under a tenth of a second, which does not repay loading the compiled kernels
_LONGEST = 1.5e11  # about a minute, after which shots are the better way


def solve(
    program: Program, values: Sequence[float], requests: Sequence[MeasurementRequest]
) -> Solved:
    """The solution, on state vectors if that works and is the cheaper way."""
    reason = None
    for budget in _budgets(program, values, requests):
        from .branches import Branches, NotOnVectors  # loads the compiled kernels

        try:
            return _OnVectors(
                Branches(program, values, requests, budget), program, values, requests
            )
        except NotOnVectors as error:
            reason = error
    return _instead(reason, program, values, requests)


def _budgets(
    program: Program, values: Sequence[float], requests: Sequence[MeasurementRequest]
) -> Iterator[float]:
    """The work that each attempt on state vectors may take."""
    qubits = len(program.qubits)
    if qubits > MAX_QUBITS:
        yield _LONGEST
        return
    if channel_rates(program).any():  # only a density matrix has the derivative by a noise strength
        return
    # Listing the graph can take longer than following a few branches, so a lower bound goes first.
    nodes = 2 + sum(isinstance(s, Measure | Reset) for s in walk(program.body))
    least = min(_dense_cost(qubits, nodes, nodes if program.loops else 0), _LONGEST)
    if least > _CHEAP:
        yield least
    try:
        graph = graph_of(split_opening(program)[1], values, requests)
    except TooManyStates:
        cost = _dense_cost(qubits, MAX_STATES, 0)
    else:
        in_loops = sum(len(heads) + len(others) for heads, others in graph.components if heads)
        cost = _dense_cost(qubits, len(graph.incoming), in_loops)
        cost *= _REFINEMENT if graph.truncated else 1
    if (cost := min(cost, _LONGEST)) > (2 * least if least > _CHEAP else _CHEAP):
        yield cost


def _dense_cost(qubits: int, nodes: int, in_loops: int) -> float:
    """What density matrices take for a graph with so many nodes, of which some lie on cycles."""
    passes = _PER_ENTRY * 4**qubits * (nodes + _PASSES * in_loops)
    return passes + (_PER_PRODUCT * 8**qubits if in_loops else 0)


def _dense(
    program: Program, values: Sequence[float], requests: Sequence[MeasurementRequest]
) -> Solved:
    solution = Solution(program, values, requests)
    solution.warn()
    return solution


def _instead(
    reason: Exception | None,
    program: Program,
    values: Sequence[float],
    requests: Sequence[MeasurementRequest],
) -> Solved:
    """The solution on density matrices, where state vectors won't do for this reason."""
    if (qubits := len(program.qubits)) <= MAX_QUBITS:
        return _dense(program, values, requests)
    raise TooLargeValueError(
        f"There is no exact result for this program. With {qubits} qubits it is past the "
        f"{MAX_QUBITS} of a density matrix, and state vectors won't do, as {reason}. " + USE_SHOTS
    ) from None


class _OnVectors:
    """A solution on state vectors, which turns to density matrices if its gradient fails."""

    def __init__(
        self,
        solved: Solved,
        program: Program,
        values: Sequence[float],
        requests: Sequence[MeasurementRequest],
    ) -> None:
        self._solved, self._arguments = solved, (program, values, requests)

    @property
    def vector(self) -> np.ndarray | None:
        return self._solved.vector

    @property
    def nbytes(self) -> int:
        return self._solved.nbytes

    def value(self, request: MeasurementRequest) -> dict[float, Any]:
        return self._solved.value(request)

    def gradient(self, cotangents: Cotangents) -> np.ndarray:
        from .branches import NotOnVectors

        cotangents = list(cotangents)
        try:
            return self._solved.gradient(cotangents)
        except NotOnVectors as reason:
            self._solved = _instead(reason, *self._arguments)
        return self._solved.gradient(cotangents)
