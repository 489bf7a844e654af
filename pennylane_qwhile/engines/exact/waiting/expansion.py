"""The solution of a program whose counts are kept out of its classical states."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from math import sqrt

import numpy as np

from ....compiler.dependence import Dependence
from ....errors import TooLargeValueError
from ....language import Program, Var, variables_in
from ...requests import MeasurementRequest, final_expressions
from ...tensors import dagger, traces
from ..flow import Flow, Maps
from ..graph import Graph
from ..rare_events import with_rare_events_tried
from ..rates import channel_rates
from ..solution import Solution
from ..states import OVERFLOW, States, TooManyStates
from ..tolerances import IMPOSSIBLE, RELATIVE_ERROR
from .basis import Basis
from .deferral import Deferred
from .factors import NoExpansion
from .graph import WaitingGraph
from .probe import Probe

_MAX_STATES = 4096  # that are left without the counts
# Each expansion's degree, and the points in a panel of its grid. Both differ from one to the next,
# so that two expansions agree only if neither matters.
_EXPANSIONS = ((1, 16), (3, 20), (8, 16), (16, 20), (28, 24), (44, 28))
# The first values of a count that get functions of their own. Two serve a loop that starts at 1, or
# whose first round is unlike the others; more serve one that takes longer to forget its start.
_HEADS = (2, 16, 64)
_PROBE_DEGREE = 6
_FALLS = 0.5  # the polynomials' means must fall by this factor over half of those degrees
_NUDGE = 1e-9  # by how much the trained probabilities move, while a basis is fitted
_LARGEST_P = 0.9  # a basis for a loop that ends at once would have no second function


def score_variable(program: Program, trained: Collection[int]) -> Var:
    """Stands for the logarithm of a run's probability. Its tangents are the scores."""
    dependence = Dependence(program)
    probabilities = (p for s in dependence.moving_draws(trained) for p in s.probabilities)
    moving = sorted(dependence.parameters_behind(probabilities).intersection(trained))
    return Var(" logarithm", True, tuple((k, Var(f" score {k}", True)) for k in moving))


class Expansion(Solution):
    """A `Solution` that refines the degree of its bases, where another would list more states.

    The requests may read `scores`, each of which stands for the derivative of the logarithm of a
    run's probability by the parameter with that index.

    Raises:
        NoExpansion: Here, or from the gradient.
    """

    def __init__(
        self,
        program: Program,
        values: Sequence[float],
        requests: Iterable[MeasurementRequest],
        scores: Mapping[Var, int] | None = None,
        strengths_moved_by: np.ndarray | None = None,
    ) -> None:
        self._numbers, self._scores, self._level = values, scores or {}, 0
        self._bases: dict[Var, Basis] = {}
        super().__init__(program, values, requests, strengths_moved_by=strengths_moved_by)

    def _with_rare_events_tried(self) -> Solution | None:
        """The expansion with its rare events made common, or None if it has none.

        The weights of computed choices may be negative here, so those are left as they are.
        """
        program = with_rare_events_tried(self.program, self._numbers, computed=False)
        if program is None:
            return None
        return Expansion(program, self._numbers, self._asked, strengths_moved_by=self._step)

    @cached_property
    def _deferred(self) -> Deferred:
        return Deferred(self._rest, self._requests, self._numbers, self._scores)

    @cached_property
    def _states(self) -> States:
        deferred = self._deferred
        read = variables_in(*final_expressions(deferred.requests))
        kept = [MeasurementRequest(level=x) for x in read if x not in deferred.variables]
        try:
            states = States(
                deferred.program, kept, self._numbers, np.zeros(0), _MAX_STATES, deferred.watched
            )
        except TooManyStates:
            raise NoExpansion("other variables have too many values") from None
        if OVERFLOW in states.places:
            raise NoExpansion("other variables have too many values")
        return states

    def _listed(self, program: Program | None = None) -> Graph:
        if self._level == len(_EXPANSIONS):
            raise NoExpansion(
                "a function of them changes too quickly, or their distribution is too far from a "
                "geometric one"
            )
        (degree, nodes), asked = _EXPANSIONS[self._level], self._deferred.requests

        def basis_of(count: Var) -> Basis:
            if count not in self._bases:
                self._bases[count] = self._fitted(count)
            return replace(self._bases[count], degree=degree)

        graph = WaitingGraph(self._deferred, self._states, asked, self._numbers, basis_of, nodes)
        pairs = zip(self._requests, asked, strict=True)
        graph.contributions = {request: graph.contributions[own] for request, own in pairs}
        return graph

    def _fitted(self, count: Var) -> Basis:
        """A basis in which the polynomials' means fall off, as they must for it to converge."""
        if self.program.endless:
            raise NoExpansion("beside qw.steady_state, only their exponentials can be carried")
        for head in _HEADS:
            means = self._means(count, Basis(0.5, head, 1))
            if abs(means[0]) <= IMPOSSIBLE:  # the count never gets so far
                return Basis(_LARGEST_P, head, 0)
            beyond = 1 - sqrt(2) * means[1] / means[0]  # the mean of the count less `head`
            basis = Basis(min(1 / (1 + max(beyond, 0)), _LARGEST_P), head, _PROBE_DEGREE)
            sizes = abs(self._means(count, basis) / means[0])
            half = _PROBE_DEGREE // 2
            if sizes[-2:].max() <= max(RELATIVE_ERROR, _FALLS * sizes[half - 1 : half + 1].max()):
                return basis
        raise NoExpansion("their distribution is too far from a geometric one")

    def _means(self, count: Var, basis: Basis) -> np.ndarray:
        """The sum of each polynomial over the steps that the count takes.

        The trained strengths and probabilities are moved a little, so that the runs count too which
        have no probability yet, but a derivative.
        """
        step, rates, numbers = self._step, channel_rates(self.program), list(self._numbers)
        shares = _NUDGE * (1 + np.random.default_rng(0).random(len(rates)))  # no two may cancel
        if step is None and rates.any():
            step = shares / np.where(rates, rates, np.inf)
        for index in set(self._scores.values()):
            numbers[index] += shares[index] * (-numbers[index] or 1.0)
        probe = Probe(self._deferred, self._states, numbers, count, basis)
        maps = Maps(probe.code, self.values, self.qubits, False, step)
        start = self._vector * dagger(self._vector)
        sums: dict[int, float] = {}

        def visit(node: int, rho: np.ndarray) -> None:
            sums[node] = float(traces(rho).real)

        with self._arithmetic(maps):
            Flow(probe, maps, start.shape).run({0: start}, False, visit)
        return np.array([sum(sums.get(node, 0.0) for node in own) for own in probe.sums])

    def _refine(self, budget: int = 0, max_heads: float = 0) -> None:
        self._level += 1
        self._coarse, self._evaluation = self._evaluation, self._solve(self._listed())

    def _converge(self) -> None:
        while self._evaluation.graph.truncated and not (
            self._coarse and self._settled(self._coarse)
        ):
            self._refine()
        graph, missing = self._evaluation.graph, self._evaluation.missing
        # The solver of a cycle with several monomials can't tell the states that never leave it.
        is_mixed = not all(graph.is_uniform(x) for x in graph.components if x.heads)
        if not np.isfinite(missing) or (is_mixed and self._evaluation.lost):
            raise NoExpansion("a loop that reads them may never end")

    def _with_more_digits(self) -> None:
        """The weights on the edges are doubles. So rounding only gets its warning, or a refusal."""
        if self._evaluation.lost and self._evaluation.flow.leaks(
            self._evaluation.graph.probabilities
        ):
            raise NoExpansion("a loop is left too rarely")

    def _too_many(self, reason: str) -> TooLargeValueError:
        return NoExpansion(reason)
