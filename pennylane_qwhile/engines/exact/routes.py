"""The choice between density matrices and state vectors.

The cost of density matrices follows from the program's graph. That of state vectors depends on how
many branches have a probability, which only following them shows. So state vectors get as much
time as density matrices would take, and if that is not enough, at most about half is wasted.

Costs are in processor cycles. They are fixed estimates, so a program takes the same route on
every machine.
"""

import logging
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ...compiler.dependence import in_classical_code
from ...compiler.scores import with_open_outcomes
from ...errors import TooLargeValueError, UnsupportedValueError
from ...language import Assign, Measure, ParameterValues, Program, Reset, terms, walk
from ..job import Choice, Route
from ..requests import Answer, Cotangents, MeasurementRequest, Solved
from .batches import OneByOne, batch_shape
from .classical import WithTangents
from .evaluation import USE_SHOTS
from .expanded import Expanded
from .graph import Graph
from .listing import FIRST_BUDGET, graph_of, split_opening
from .rates import channel_rates
from .solution import MAX_QUBITS, Solution
from .states import MAX_STATES, TooManyStates
from .waiting import NoExpansion, waiting_times

_ON_VECTORS = ("statevector", "sparse")

# Fitted to the programs of benchmarks/wide.py, on 7 to 10 qubits.
_PER_ENTRY = 30  # of a density matrix, at one node of the graph
_PASSES = 15  # around a loop, until its solver has converged
_PER_PRODUCT = 15  # of two entries, over all the products of whole matrices that a loop takes
_PER_TERM = 5000  # of an expression that Python evaluates, in one classical state
_REFINEMENT = 16  # by how much a graph grows until a variable without a bound has settled
_EXPANSION = 4  # about how many copies of a loop its waiting times take

_ONE_WALK = 2e7  # what Python spends around the compiled walker, however short the walk
_CHEAP = 2e8  # under a tenth of a second, which does not repay loading the compiled kernels
_LONGEST = 1.5e11  # about a minute, after which shots are the better way

_log = logging.getLogger(__name__)


def classical_parameters(
    program: Program, requests: Sequence[MeasurementRequest], trained: Collection[int]
) -> frozenset[int]:
    """The trained parameters that act through a variable, a probability or a request's weight."""
    if not trained:
        return frozenset()
    return in_classical_code(program, tuple(x.weight for x in requests)).intersection(trained)


def solve(
    program: Program,
    values: ParameterValues,
    requests: Sequence[MeasurementRequest],
    choice: Choice = "auto",
    alike: int = 1,
    classical: frozenset[int] = frozenset(),
) -> Solved:
    """The solution by the chosen route; by default on state vectors where they are the cheaper.

    `alike` counts the solutions of this program that the caller needs in all, at other values.
    The gradient is complete for the `classical_parameters` only if they are given as `classical`.
    If some values are arrays, this gives the solution for that batch, or raises `OneByOne`.
    """
    opened = with_open_outcomes(program, classical) if classical else program
    problem = _Problem(opened, values, requests, choice, classical)
    may_expand = choice not in _ON_VECTORS and len(program.qubits) <= MAX_QUBITS
    waiting = waiting_times(program, requests, values) if may_expand else None
    if batch_shape(values):
        if waiting:
            raise OneByOne("each entry has waiting times of its own")
        return problem.together()
    cheap = max(_CHEAP / alike, _ONE_WALK)
    # An endless loop would notice the least probability that an outcome is opened by.
    if not (waiting or (may_expand and opened is not program and program.endless)):
        return problem.solved(cheap)
    if waiting and (solved := problem.if_short(waiting.try_listing, cheap)) is not None:
        return solved
    try:
        expanded = Expanded(program, [*map(float, values)], requests, classical)
    except NoExpansion as reason:
        return problem.by_listing(reason, cheap)
    return _WithFallback(expanded, NoExpansion, lambda why: problem.by_listing(why, cheap))


@dataclass
class _Problem:
    """What is to be solved, and the user's choice of the route.

    `objection` says why state vectors won't do, once they have been tried.
    """

    program: Program
    values: ParameterValues
    requests: Sequence[MeasurementRequest]
    choice: Choice
    classical: frozenset[int]
    objection: Exception | None = None

    @cached_property
    def qubits(self) -> int:
        return len(self.program.qubits)

    @cached_property
    def graph(self) -> Graph | None:
        """The first listing of the classical states, unless they are too many."""
        try:
            return graph_of(split_opening(self.program)[1], self.values, self.requests)
        except TooManyStates:
            return None

    def dense_cost(self) -> float:
        """What density matrices take, for one entry of a batch."""
        if (graph := self.graph) is None:
            return _dense_cost(self.qubits, MAX_STATES, 0)
        in_loops = sum(len(heads) + len(others) for heads, others in graph.components if heads)
        cost = _dense_cost(self.qubits, len(graph.incoming), in_loops) + self.listing_cost
        return cost * _REFINEMENT if graph.truncated else cost

    def least_dense_cost(self) -> float:
        """A lower bound of `dense_cost` that needs no graph."""
        nodes = 2 + sum(isinstance(s, Measure | Reset) for s in walk(self.program.body))
        return (
            _dense_cost(self.qubits, nodes, nodes if self.program.loops else 0) + self.listing_cost
        )

    @cached_property
    def listing_cost(self) -> float:
        """What the real variables and their derivatives take in the first listing of states."""
        return _PER_TERM * _real_terms(self.program) * FIRST_BUDGET * (1 + len(self.classical))

    def budgets(self, cheap: float) -> Iterator[float]:
        """The work that each attempt on state vectors may take. None is made to save `cheap`."""
        if self.choice in _ON_VECTORS or (self.qubits > MAX_QUBITS and self.choice == "auto"):
            yield _LONGEST
            return
        if not self._may_use_vectors():
            return
        # Listing the graph can take longer than following a few branches, so a bound goes first.
        if (least := min(self.least_dense_cost(), _LONGEST)) > cheap:
            yield least
        if (cost := min(self.dense_cost(), _LONGEST)) > (2 * least if least > cheap else cheap):
            yield cost

    def _may_use_vectors(self) -> bool:
        """Only a density matrix has the derivatives by noise strengths, and long-run averages."""
        if self.choice == "density_matrix" or self.program.endless:
            return False
        return not channel_rates(self.program).any()

    def solved(self, cheap: float) -> Solved:
        """The solution on state vectors if they keep to one of the `budgets`, or else without."""
        if self.program.endless:
            return self._endless()
        for budget in self.budgets(cheap):
            if (solved := self._on_vectors(budget)) is not None:
                return solved
        return self.on_density_matrices(self.objection)

    def if_short(self, try_listing: bool, cheap: float) -> Solved | None:
        """The solution without an expansion, if the counts stay so small that this is quicker."""
        if self.program.endless:
            return None
        if not try_listing:
            budget = min(_EXPANSION * self.least_dense_cost(), _LONGEST)
            return self._on_vectors(budget) if budget > cheap and self._may_use_vectors() else None
        for budget in self.budgets(cheap):
            if (solved := self._on_vectors(budget)) is not None:
                return solved
        try:
            return self._solved(only_if_short=True)
        except TooLargeValueError:
            return None

    def _on_vectors(self, budget: float) -> Solved | None:
        from .branches import Branches, NotOnVectors  # loads the compiled kernels

        values = [*map(float, self.values)]
        try:
            solved = Branches(
                self.program, values, self.requests, budget, self.classical, self.choice
            )
        except NotOnVectors as error:
            _log.debug("State vectors won't do, as %s.", error)
            self.objection = error
            return None
        return _WithFallback(solved, NotOnVectors, self.on_density_matrices)

    def by_listing(self, reason: Exception, cheap: float) -> Solved:
        """The solution for waiting times that have no expansion, for this reason."""
        _log.debug("The counts must be listed, as %s.", reason)
        try:
            return self.solved(cheap)
        except TooLargeValueError as error:
            raise TooLargeValueError(
                f"{error} (The counts can't be kept out of the states, as {reason}.)"
            ) from None

    def together(self) -> Solved:
        """The solution for a batch, on stacks of density matrices."""
        if self.choice in _ON_VECTORS:
            raise OneByOne("state vectors were asked for")
        if self.least_dense_cost() > _ONE_WALK or self.dense_cost() > _ONE_WALK:
            raise OneByOne("each entry is so much work that nothing is saved")
        return self._solved()

    def _endless(self) -> Solved:
        """The solution for a program with an endless loop, which needs density matrices."""
        if self.choice in _ON_VECTORS:
            raise UnsupportedValueError(
                f"method={self.choice!r} can't give the mixed state after qw.steady_state. Leave "
                "out the method, to allow density matrices."
            )
        return self._solved()

    def on_density_matrices(self, reason: Exception | None) -> Solved:
        """The solution on density matrices. `reason` says why state vectors won't do, if so."""
        if self.choice in _ON_VECTORS and self.qubits <= MAX_QUBITS:
            raise UnsupportedValueError(
                f"method={self.choice!r} gives no exact result for this program, as {reason}. "
                f"Leave out the method, to allow density matrices. Or: {USE_SHOTS}"
            ) from None
        if self.choice != "density_matrix" and self.qubits > MAX_QUBITS:
            raise TooLargeValueError(
                f"There is no exact result for this program. With {self.qubits} qubits it is past "
                f"the {MAX_QUBITS} of a density matrix, and state vectors won't do, as {reason}. "
                + USE_SHOTS
            ) from None
        if self.classical and self.listing_cost > _LONGEST / _REFINEMENT:
            instead = f"State vectors won't do, as {reason}." if reason else "Leave out the method."
            raise TooLargeValueError(
                f"On density matrices, the derivatives by the {len(self.classical)} numbers in "
                f"this program's classical code would take too long. {instead} {USE_SHOTS}"
            ) from None
        return self._solved()

    def _solved(self, only_if_short: bool = False) -> Solved:
        if self.classical:
            extended = WithTangents(
                self.program,
                self.values,
                self.requests,
                self.classical,
                only_if_short=only_if_short,
            )
            extended.solution.warn()
            return extended
        graph = self.graph if self.qubits <= MAX_QUBITS else None  # which `Solution` refuses
        solution = Solution(
            self.program, self.values, self.requests, graph=graph, only_if_short=only_if_short
        )
        solution.warn()
        solution.warn_of_rare_events()
        return solution


@lru_cache(maxsize=64)
def _real_terms(program: Program) -> int:
    """The size of the expressions that real variables are set to."""
    assignments = (s for s in walk(program.body) if isinstance(s, Assign) and s.var.real)
    return sum(1 for s in assignments for _ in terms(s.value))


def _dense_cost(qubits: int, nodes: int, in_loops: int) -> float:
    """What density matrices take for a graph with so many nodes, of which some lie on cycles."""
    passes = _PER_ENTRY * 4**qubits * (nodes + _PASSES * in_loops)
    return passes + (_PER_PRODUCT * 8**qubits if in_loops else 0)


class _WithFallback:
    """A solution that turns to another route if its gradient fails with this kind of error."""

    def __init__(
        self, solved: Solved, failure: type[Exception], fallback: Callable[[Exception], Solved]
    ) -> None:
        self._solved, self._failure, self._fallback = solved, failure, fallback

    @property
    def route(self) -> Route:
        return self._solved.route

    @property
    def vector(self) -> np.ndarray | None:
        return self._solved.vector

    @property
    def nbytes(self) -> int:
        return self._solved.nbytes

    def value(self, request: MeasurementRequest) -> dict[float, Answer]:
        return self._solved.value(request)

    def gradient(self, cotangents: Cotangents) -> np.ndarray:
        cotangents = list(cotangents)
        try:
            return self._solved.gradient(cotangents)
        except self._failure as reason:
            self._solved = self._fallback(reason)
        return self._solved.gradient(cotangents)
