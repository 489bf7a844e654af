"""A program's final density matrices at given parameter values, and their derivatives."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from math import log

import numpy as np

from ...errors import (
    INSTEAD_OF_ENDLESS,
    NonTerminationWarning,
    TooLargeValueError,
    UnsupportedValueError,
)
from ...language import (
    Block,
    Choose,
    Const,
    Matrix,
    Measure,
    ParameterValues,
    Program,
    Statement,
)
from ..job import Route, check_angles
from ..requests import Answer, Cotangents, MeasurementRequest, undefined
from ..tensors import apply
from . import precise
from .batches import OneByOne, batch_shape
from .evaluation import ENDED, USE_SHOTS, Evaluation
from .flow import Maps, Matrices
from .graph import Graph
from .listing import FIRST_BUDGET, classical, graph_of, split_opening
from .rare_events import has_events_near_rounding, with_rare_events_tried
from .rates import channel_rates, gate_rates
from .runs import Run
from .states import MAX_STATES, TooManyStates
from .tolerances import (
    CANCELLED,
    IMPOSSIBLE,
    NEGLIGIBLE,
    PRODUCT_ERROR,
    RELATIVE_ERROR,
    ROUND_ERROR,
    agree,
)

MAX_QUBITS = 12  # one density matrix then takes 256 MiB

# Truncations of a variable without a bound.
_NEARLY_ALL = 1e-8  # with less left out, a geometric tail is negligible at twice the states
_LAST_TRY = 40_000  # states, once it looks as if no number of them will do
_LAST_TRY_HEADS = 256  # in one cycle; a variable that moves both ways makes as many as states
_SHORT_TAIL = 0.4  # a short count leaves out less at first, and falls off at least geometrically
_SHORT_BUDGET = 4096
_NO_GAIN = 1e-12  # in the logarithm of what is left out, where all of the weight still is

# Loops that are left rarely. A loop of n rounds loses the digits of n.
_MAX_ROUNDS = 3e6  # a double keeps nine digits of a loop that runs so long
_WARN_ROUNDS = 1e8  # and at most seven of this one, which the user is told
_DAMPED = _MAX_ROUNDS * precise.DAMPING * 3  # what the wider arithmetic's damping takes from it
_PART_OF_DARK = 1e-3  # if so much of the dark states leaves after all, that is no rounding error
_MIXED = 1e-6  # a change of a steady state that is no error of its solver


class Solution:
    """The answers to some requests about a program, over the runs that end.

    They are divided by the probability of passing all postselections, not by that of ending.
    With values that are arrays, this solves a batch or raises `OneByOne`. `graph` is the first
    listing of the program after its opening gates, if the caller has it already. With
    `strengths_moved_by`, the channels move along their derivatives by that step of the parameters.
    With `only_if_short`, a variable without a bound is refused unless a few values are enough.

    Attributes:
        rounds: The mean number of rounds of the longest loop.
        lost: The probability of the runs that never end.
    """

    route: Route = "density_matrix"

    def __init__(
        self,
        program: Program,
        values: ParameterValues,
        requests: Iterable[MeasurementRequest] = (),
        table: np.ndarray | None = None,
        graph: Graph | None = None,
        strengths_moved_by: np.ndarray | None = None,
        only_if_short: bool = False,
    ) -> None:
        self.program, self.values, self.qubits = program, values, len(program.qubits)
        if self.qubits > MAX_QUBITS:
            raise TooLargeValueError(
                f"This needs a density matrix, which is limited to {MAX_QUBITS} qubits, and the "
                f"program has {self.qubits}. {way_out(program)}"
            )
        check_angles(program, values)
        self._gates, self._rest = split_opening(program)
        self._opening = Run(self._gates, values, self.qubits)
        self._batch = batch_shape(values)
        zero = np.zeros((*self._batch, 2**self.qubits, 1), complex)
        zero[..., 0, 0] = 1
        self._vector = self._opening.times(zero)
        self._asked = tuple(requests)
        self._requests = tuple(dict.fromkeys([ENDED, *map(classical, self._asked)]))
        self._table = b"" if table is None else np.asarray(table, float).tobytes()
        self._budget, self._doubtful = FIRST_BUDGET, False
        self._coarse: Evaluation | None = None  # the truncation before this one, if it is one
        self._step, self._only_if_short = strengths_moved_by, only_if_short
        graph = graph or self._listed()
        if self._batch and graph.endless:
            raise OneByOne("it has an endless loop")
        graph = self._with_whole_rounds(graph)
        if self._batch and (graph.truncated or graph.channels):
            raise OneByOne("it has a variable without a bound, or a trainable noise strength")
        self._evaluation = self._solve(graph)
        if self._batch:
            self._require_ordinary_entries()
        self._converge()
        self._with_more_digits()
        evaluation = self._evaluation
        for error, nodes in evaluation.faults():
            if evaluation.occurs(nodes):
                raise error
        if evaluation.passed < IMPOSSIBLE:
            raise ValueError("No run passes the postselection: its probability is 0.")
        self.rounds, self.lost = evaluation.flow.rounds, evaluation.lost / evaluation.passed

    def _with_whole_rounds(self, graph: Graph) -> Graph:
        """A listing with all the classical states in which a round of an endless loop can start."""
        known = 0
        while graph.truncated and graph.endless:
            widest = max(graph.endless.values(), key=lambda loop: len(loop.starts))
            if len(widest.starts) == known:
                break
            if self._budget >= _LAST_TRY // 4:
                raise TooLargeValueError(
                    f"A variable that {widest.name} keeps from round to round takes too many "
                    "values, or endlessly many. Bound it, with qw.Counter(limit), np.minimum or "
                    "`%`, and round a real one to a grid."
                )
            known, self._budget = len(widest.starts), 4 * self._budget
            graph = self._listed()
        return graph

    @property
    def settles_uniquely(self) -> bool:
        """Whether each endless loop is known to have just one fixed point."""
        return self._evaluation.flow.settles_uniquely

    def _require_ordinary_entries(self) -> None:
        evaluation, flow = self._evaluation, self._evaluation.flow
        if evaluation.lost or flow.dark_mass or flow.rounds >= _MAX_ROUNDS:
            raise OneByOne("in some entry, a loop ends very late or never")
        has_faults = any(evaluation.occurs(nodes) for _, nodes in evaluation.faults())
        if has_faults or evaluation.infinite(self._requests) or evaluation.passed < IMPOSSIBLE:
            raise OneByOne("some entry may have an error")

    @property
    def vector(self) -> np.ndarray | None:
        """The final state vector, global phase included, of a program that has only gates."""
        return None if self._rest.body else self._vector[..., 0]

    @property
    def nbytes(self) -> int:
        """About how much memory this holds."""
        matrices = len(self._evaluation.kept) + 2 * len(self._evaluation.maps)
        return 16 * 2**self.qubits * self._vector.size * matrices * (2 if self._coarse else 1)

    def answer(self, request: MeasurementRequest = ENDED) -> dict[float, np.ndarray]:
        """For each level that can occur, the mean of the weight times the final state."""
        with self._arithmetic(self._evaluation.maps):
            return self._evaluation.answer(classical(request))

    def value(self, request: MeasurementRequest) -> dict[float, Answer]:
        """For each level that can occur, the mean of the weight times the function of the state."""
        return {level: request.of.of_matrix(rho) for level, rho in self.answer(request).items()}

    def gradient(self, cotangents: Cotangents) -> np.ndarray:
        """The derivatives by all parameters, in one pass back."""
        observables: dict[MeasurementRequest, dict[float, np.ndarray]] = {}
        for request, level, dy in cotangents:
            identity = np.eye(2**self.qubits, dtype=complex)
            observable = apply(request.of.observable(dy), request.of.qubits, identity)
            levels = observables.setdefault(classical(request), {})
            levels[level] = levels.get(level, 0) + observable

        def of(evaluation: Evaluation) -> np.ndarray:
            with self._arithmetic(evaluation.maps):
                seeds = evaluation.seeds(observables)
            return self._derivatives(evaluation, seeds)

        gradient = of(self._evaluation)
        if self._evaluation.graph.truncated:
            # A derivative can have a longer tail than its value, as where an angle doubles.
            earlier, rates = of(self._coarse) if self._coarse else gradient, self._rates()
            terms = rates * sum(
                self._evaluation.terms(request) * max(abs(x).max() for x in levels.values())
                for request, levels in observables.items()
            )
            while self._evaluation.graph.truncated and not (
                agree(earlier, gradient, terms)
                and not self._opens(self._evaluation.overflows, rates)
            ):
                if self._budget >= _LAST_TRY or not (self._coarse and np.isfinite(gradient).all()):
                    raise self._too_many("its gradient does not settle")
                self._refine(2 * self._budget)
                earlier, gradient = gradient, of(self._evaluation)
        if self._evaluation.graph.channels:
            self._check_new_runs(observables)
        return gradient

    def _derivatives(self, evaluation: Evaluation, seeds: Matrices) -> np.ndarray:
        gradient = np.zeros((len(self.values), *self._batch))
        with self._arithmetic(evaluation.maps):
            first = evaluation.gradient(seeds, gradient)
        if first is not None:
            image = first.astype(complex, copy=False) @ self._vector
            pair = self._opening.inverse_times(np.concatenate([self._vector, image], axis=-1))
            self._opening.add_pure_derivatives(pair, gradient)
        return gradient

    def _rates(self) -> np.ndarray:
        """For each parameter, about how fast it changes a state."""
        gates = [*((gate, 1.0) for gate in self._gates), *self._evaluation.gates()]
        return np.maximum(gate_rates(gates, self.values), channel_rates(self.program))

    def _opens(self, nodes: Sequence[int], rates: np.ndarray) -> bool:
        """Whether a parameter with a rate moves probability to or from these nodes.

        A noise strength can do so where there is none yet. Under a rotation, the derivative of a
        probability is at most about its root.
        """
        evaluation = self._evaluation
        if not nodes or not (
            evaluation.graph.channels
            or sum(map(evaluation.mass, nodes)) > ROUND_ERROR**2 * evaluation.passed
        ):
            return False
        moved = abs(self._derivatives(evaluation, evaluation.indicator(nodes)))
        return bool(np.any((moved > ROUND_ERROR * evaluation.flow.rounds * rates) & (rates > 0)))

    def _check_new_runs(self, requests: Iterable[MeasurementRequest]) -> None:
        """A derivative by a noise strength of 0 counts runs that the value does not."""
        evaluation, rates = self._evaluation, channel_rates(self.program)
        faults = [*evaluation.faults(), (undefined(), evaluation.infinite(requests))]
        if self._opens([node for _, nodes in faults for node in nodes], rates):
            error = next((x for x, nodes in faults if self._opens(nodes, rates)), faults[0][0])
            raise ValueError(
                f"{error} That happens as soon as a trainable noise strength changes, so there is "
                "no derivative by it."
            )
        if evaluation.may_lose and self._opens(evaluation.endings, rates / evaluation.passed):
            message = (
                f"As soon as a trainable noise strength changes, {self._loops()} may never end. "
                "The derivatives cover only the runs that end, and are not renormalised."
            )
            warnings.warn(message, NonTerminationWarning, stacklevel=2)

    def _listed(self, program: Program | None = None) -> Graph:
        try:
            return graph_of(
                program or self._rest, self.values, self._requests, self._table, self._budget
            )
        except TooManyStates:
            raise self._too_many(f"it has more than {MAX_STATES:,} classical states") from None

    def _solve(self, graph: Graph, wide: bool = False) -> Evaluation:
        maps = Maps(graph.code, self.values, self.qubits, wide, self._step)
        with self._arithmetic(maps):
            return Evaluation(
                graph, maps, precise.completed([self._vector])[0] if wide else self._vector
            )

    @contextmanager
    def _arithmetic(self, maps: Maps) -> Iterator[None]:
        try:
            with precise.precision() if maps.precise else nullcontext():
                yield
        except ArithmeticError:
            raise _NoConvergence(
                f"The exact solver does not converge on {self._loops()}, which is wide and forgets "
                f"its state slowly. Bound it with max_iterations. {way_out(self.program)}"
            ) from None

    def _refine(self, budget: int, max_heads: float = MAX_STATES) -> None:
        self._budget = budget
        graph = self._listed()
        if graph.truncated and max(len(x.heads) for x in graph.components) > max_heads:
            raise self._too_many("a variable wanders too far")
        self._coarse = self._evaluation if graph.truncated else None
        self._evaluation = self._solve(graph)

    def _converge(self) -> None:
        """List ever more states, until two truncations agree and hardly any weight is left out."""
        history = []
        while self._evaluation.graph.truncated:
            left = min(self._evaluation.beyond / (self._evaluation.passed or 1), 1)
            if left < NEGLIGIBLE and self._coarse and self._settled(self._coarse):
                return
            is_long = left > _SHORT_TAIL ** (self._budget / FIRST_BUDGET) + NEGLIGIBLE
            if self._only_if_short and (is_long or self._budget >= _SHORT_BUDGET):
                raise self._too_many("those are more than a few")
            history.append(left)
            if self._budget >= MAX_STATES or (left < NEGLIGIBLE and self._budget >= _LAST_TRY):
                raise self._too_many("its result does not settle, and may be infinite")
            bounded = all(loop.max_rounds is not None for loop in self.program.loops)
            if bounded or not _hopeless(history, self._budget):
                self._refine(min(self._budget * (2 if left < _NEARLY_ALL else 4), MAX_STATES))
            elif self._budget < _LAST_TRY:
                self._refine(_LAST_TRY, _LAST_TRY_HEADS)
            else:
                raise self._too_many(f"a variable has too long a tail, with {left:.1g} left out")

    def _settled(self, coarse: Evaluation) -> bool:
        if not coarse.passed:
            return False
        for request in self._requests:
            earlier, terms = coarse.answer(request), self._evaluation.terms(request)
            for level, rho in self._evaluation.answer(request).items():
                # Every entry of a matrix is held to the digits of its largest.
                size = max(terms, abs(rho).max() / CANCELLED)
                if not agree(earlier.get(level, 0 * rho), rho, size):
                    return False
        return True

    def _with_more_digits(self) -> None:
        """Solve again where a loop is left so rarely that rounding matters, or hides the exit."""
        evaluation = self._evaluation
        if evaluation.graph.endless:  # whose solvers have only doubles
            return
        dark = evaluation.flow.dark_mass
        leaks = evaluation.flow.leaks(evaluation.graph.probabilities)
        if evaluation.flow.rounds < _MAX_ROUNDS and not leaks:
            return
        self._doubtful = leaks
        # Rounding alone can look like a leak, so that case gets less time.
        share = 600 if evaluation.flow.rounds < _MAX_ROUNDS else 4
        if len(evaluation.graph.incoming) * 8**self.qubits > precise.MAX_WORK / share:
            return
        with suppress(_NoConvergence):
            wide = self._solve(self._listed(self._rest.rewritten(_as_measurement)), wide=True)
            self._doubtful = False
            if abs(wide.missing) < RELATIVE_ERROR * (dark or 1) + _DAMPED + wide.beyond:
                self._evaluation, self._coarse = wide, None
            elif leaks and evaluation.missing - wide.missing > _PART_OF_DARK * dark + PRODUCT_ERROR:
                raise UnsupportedValueError(
                    f"Some runs of {self._loops()} never end, and others leave it with a "
                    f"probability below {ROUND_ERROR} a round. Those can't be told apart here. "
                    "Bound the loop with max_iterations, or treat the two cases in separate "
                    "circuits."
                )

    def warn(self) -> None:
        """Tell the user of runs that never end, and of digits lost to rounding."""
        if self.lost:
            doubt = f", or is left with a probability below {ROUND_ERROR} a round" * self._doubtful
            message = (
                f"With probability {self.lost:.6g}, {self._loops()} never ends{doubt}. The results "
                "cover only the runs that end, and are not renormalised."
            )
            warnings.warn(message, NonTerminationWarning, stacklevel=2)
        if self.rounds > _WARN_ROUNDS and not self._evaluation.maps.precise:
            digits = max(0, 15 - round(np.log10(self.rounds)))
            settles = " to settle" * bool(self._evaluation.graph.endless)
            message = (
                f"{self._loops()} runs about {self.rounds:.0e} rounds{settles}, so rounding "
                f"leaves only about {digits} digits of the exact results."
            )
            warnings.warn(message[0].upper() + message[1:], RuntimeWarning, stacklevel=2)

    def warn_of_rare_events(self) -> None:
        """Tell the user if events too rare to resolve may mix an endless loop's fixed points.

        No variable may carry derivatives, since those belong to the probabilities as they are.
        """
        if self.settles_uniquely:
            return
        if has_events_near_rounding(self.program, self.values) or self._is_mixed_by_rare_events():
            message = (
                f"In {self._loops()}, rare events may mix the steady states. But whatever happens "
                f"with a probability below {ROUND_ERROR} a round is taken to happen never, so no "
                "digit of the results may be right. Make the weakest noise, or the smallest "
                "angles, larger."
            )
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _is_mixed_by_rare_events(self) -> bool:
        try:
            if (tried := self._with_rare_events_tried()) is None:
                return False
        except (UnsupportedValueError, TooLargeValueError):
            return True
        allowed = max(_MIXED, 100 * PRODUCT_ERROR * self.rounds)
        for request in self._asked:
            ours, theirs = self.value(request), tried.value(request)
            size = request.of.largest * self._evaluation.terms(classical(request))
            changes = (ours.get(level, 0) - theirs.get(level, 0) for level in {*ours, *theirs})
            if any(np.max(np.abs(x)) > allowed * size for x in changes):
                return True
        return False

    def _with_rare_events_tried(self) -> "Solution | None":
        program = with_rare_events_tried(self.program, self.values, computed=True)
        if program is None:
            return None
        return Solution(program, self.values, self._asked, strengths_moved_by=self._step)

    def _too_many(self, reason: str) -> TooLargeValueError:
        return TooLargeValueError(
            f"The exact engine needs a classical state for each value of the outcomes and "
            f"variables that this program keeps, and {reason}. Bound them with max_iterations, "
            f"qw.Counter(limit) or np.minimum. {way_out(self.program)}"
        )

    def _loops(self) -> str:
        loops = self.program.loops
        places = dict.fromkeys(x.where or "an unknown line" for x in loops if x.max_rounds is None)
        return "the loop at " + " or ".join(places)


def way_out(program: Program) -> str:
    """What to do about a program that is too large for exact results."""
    return f"{INSTEAD_OF_ENDLESS} Then give the QNode shots." if program.endless else USE_SHOTS


class _NoConvergence(TooLargeValueError):
    """A loop's solver has given up."""


def _hopeless(left: Sequence[float], budget: int) -> bool:
    """Whether the weight left out, at budgets that grow fourfold, falls too slowly to be enough."""
    if len(left) < 3 or left[-1] < _NEARLY_ALL:
        return False
    first, last = (log(max(a, b) / b) for a, b in (left[-3:-1], left[-2:]))
    # For a geometric tail each gain is four times the one before, for a power law the same.
    growth = min(4, 1.3 * last / first) if first > _NO_GAIN else 4
    gain = sum(last * growth**k for k in range(1, 1 + round(log(MAX_STATES / budget, 4))))
    return gain < log(left[-1] / NEGLIGIBLE)


def _as_measurement(s: Statement) -> Block:
    """A choice's probabilities add up to 1 only to 16 digits. Kraus operators can be completed."""
    if isinstance(s, Choose) and all(isinstance(p, Const) for p in s.probabilities):
        roots = (Matrix([[np.sqrt(p.value)]]) for p in s.probabilities if isinstance(p, Const))
        return (Measure(s.var, (), tuple(roots)),)
    return (s,)
