"""A program's final states at given parameter values, and their derivatives."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import takewhile
from math import isfinite

import numpy as np

from ...errors import NonTerminationWarning
from ...language import Discard, Fail, Gate, Program, parameters_in, reads, walk
from ..job import check_angles
from ..resources import free_memory
from .counts import Question
from .flow import Flow, Matrices, Steps, Visitor
from .graph import Graph
from .runs import Run
from .states import MAX_STATES, States, TooManyStates

MAX_QUBITS = 12
_USE_SHOTS = "Give the QNode shots, to sample it instead."
_ENDED = Question()
_NEGLIGIBLE = 1e-16

# The derivative of some number by the answers: an observable for each question and level.
Cotangents = Iterable[tuple[Question, float, np.ndarray]]


@lru_cache(maxsize=32)
def _graph(
    program: Program,
    questions: tuple[Question, ...],
    values: tuple[float, ...],
    table: bytes,
    cap: int,
) -> Graph:
    return Graph(States(program, questions, values, np.frombuffer(table), cap), questions)


class Solution:
    """The answers to some questions about a program, over the runs that end.

    They are divided by the probability of passing all postselections, not by that of ending.
    """

    def __init__(
        self,
        program: Program,
        values: Sequence[float],
        questions: Iterable[Question] = (),
        table: np.ndarray | None = None,
    ) -> None:
        self.program, self.values, self.qubits = program, values, len(program.qubits)
        if self.qubits > MAX_QUBITS:
            raise ValueError(
                f"Exact results need a density matrix, which is limited to {MAX_QUBITS} qubits, "
                f"and this program has {self.qubits}. {_USE_SHOTS}"
            )
        check_angles(program, values)
        # The gates at the start act on a state vector.
        gates = [s for s in takewhile(_is_gate, program.body) if isinstance(s, Gate)]
        self._opening = Run(gates, values, self.qubits)
        self._vector = self._opening.times(np.eye(2**self.qubits, 1, dtype=complex))
        self._rest = replace(program, body=program.body[len(gates) :])
        self._kept: Matrices = {}
        self._solve(tuple(dict.fromkeys([_ENDED, *questions])), table)
        for node, stop in self._graph.stops.items():
            if isinstance(stop, Fail) and self._mass(node) > 1e-14:
                raise ValueError(stop.message)
        self._normalise()

    @property
    def vector(self) -> np.ndarray | None:
        """The final state vector, global phase included, of a program that has only gates."""
        return None if self._rest.body else self._vector[:, 0]

    @property
    def nbytes(self) -> int:
        """About how much memory this holds."""
        return 16 * 4**self.qubits * (len(self._kept) + 2 * len(self._flow.steps))

    def answer(self, question: Question = _ENDED) -> dict[float, np.ndarray]:
        """The matrix for each level that can occur."""
        result: dict[float, np.ndarray] = {}
        for node, level, factor in self._graph.shares[question]:
            if not isfinite(factor) and self._mass(node) > 1e-24:
                raise ValueError("A result is infinite or NaN in some runs: it divides by zero.")
            if node in self._kept and isfinite(factor):
                result[level] = result.get(level, 0) + factor / self._passed * self._kept[node]
        return result

    def gradient(self, cotangents: Cotangents) -> np.ndarray:
        """The derivatives by all parameters of the sum of tr(observable answer)."""
        graph, gradient = self._graph, np.zeros(len(self.values))
        products: Matrices = {}
        first: Matrices = {}

        def visit(node: int, observable: np.ndarray) -> None:
            if node == 0:
                first[0] = observable
            elif (place := graph.rotations.get(node)) is not None and node in self._kept:
                products[place] = products.get(place, 0) + self._kept[node] @ observable

        self._run(self._seeds(cotangents), True, visit)
        for place, product in products.items():
            run = self._flow.steps[place, None]
            assert isinstance(run, Run)
            run.add_derivatives(product, gradient)
        if first:
            pair = self._opening.inverse_times(np.hstack([self._vector, first[0] @ self._vector]))
            self._opening.add_pure_derivatives(pair, gradient)
        return gradient

    def _seeds(self, cotangents: Cotangents) -> Matrices:
        graph = self._graph
        observables: dict[Question, dict[float, np.ndarray]] = {}
        for question, level, observable in cotangents:
            levels = observables.setdefault(question, {})
            levels[level] = levels.get(level, 0) + observable
        seeds: Matrices = {}
        for question, levels in observables.items():
            for node, level, factor in graph.shares[question]:
                if level in levels and isfinite(factor):
                    seeds[node] = seeds.get(node, 0) + (factor / self._passed + 0j) * levels[level]
        if self._normalisers:
            total = sum(np.vdot(x, self._kept[n]).real for n, x in seeds.items() if n in self._kept)
            for node, sign in self._normalisers.items():
                share = sign * total / self._passed * np.eye(2**self.qubits, dtype=complex)
                seeds[node] = seeds.get(node, 0) - share
        return seeds

    def _solve(self, questions: tuple[Question, ...], table: np.ndarray | None) -> None:
        """Raise the cap on counts that have no fold until no weight is left above it."""
        read = {i for s in walk(self._rest.body) for x in reads(s) for i in parameters_in(x)}
        values = tuple(x if i in read else 0.0 for i, x in enumerate(self.values))
        entries, cap = b"" if table is None else np.asarray(table, float).tobytes(), 64
        while True:
            try:
                graph = _graph(self._rest, questions, values, entries, cap)
            except TooManyStates:
                raise ValueError(
                    f"Exact results would need more than {MAX_STATES:,} classical states: the "
                    "program keeps too many outcomes, or it needs every value of a count with a "
                    f"long tail. Bound the count with qw.Counter(limit). {_USE_SHOTS}"
                ) from None
            self._forward(graph)
            above = sum(self._mass(node) for node, stop in graph.stops.items() if stop is None)
            if above < _NEGLIGIBLE:
                return
            cap *= 2 if above < 1e-8 else 4

    def _forward(self, graph: Graph) -> None:
        self._graph, size = graph, 2**self.qubits
        wanted = {x.node for shares in graph.shares.values() for x in shares}
        wanted.update(graph.stops, graph.rotations)
        widest = max(len(c.heads) + len(c.others) for c in graph.components)
        needed = 16 * size**2 * (len(wanted) + 2 * widest + 6)
        if needed > 2**28 and needed > free_memory():
            raise MemoryError(f"Exact results would need {needed / 2**30:.1f} GiB. {_USE_SHOTS}")
        self._flow, self._kept = Flow(graph, Steps(graph.code, self.values, self.qubits), size), {}

        def visit(node: int, rho: np.ndarray) -> None:
            if node in wanted:
                self._kept[node] = rho

        self._run({0: self._vector * self._vector.conj().T}, False, visit)

    def _run(self, inflow: Matrices, backward: bool, visit: Visitor) -> None:
        try:
            self._flow.run(inflow, backward, visit)
        except ArithmeticError:
            raise ValueError(
                f"The exact solver does not converge on {self._loops()}, which is wide and forgets "
                f"its state slowly. Bound it with max_iterations. {_USE_SHOTS}"
            ) from None

    def _mass(self, node: int) -> float:
        return abs(self._kept[node].trace()) if node in self._kept else 0.0

    def _normalise(self) -> None:
        graph = self._graph
        ends = [share.node for share in graph.shares[_ENDED]]
        discards = [node for node, stop in graph.stops.items() if isinstance(stop, Discard)]
        ended, discarded = (sum(map(self._mass, nodes)) for nodes in (ends, discards))
        self.rounds, lost = self._flow.rounds, 1 - ended - discarded
        self.lost = lost if lost > 1e-13 * max(self.rounds, 100) else 0.0
        self._passed = ended + self.lost if discards else 1.0
        if self._passed < 1e-24:
            raise ValueError("No run passes the postselection: its probability is 0.")
        self.lost /= self._passed
        # The nodes whose traces move that probability. The ends lose no digits if few pass.
        self._normalisers = dict.fromkeys(discards, -1.0)
        if discards and not self.lost:
            self._normalisers = dict.fromkeys(ends, 1.0)

    def warn(self) -> None:
        """Tell the user of runs that never end, and of digits lost to rounding."""
        if self.lost:
            message = (
                f"With probability {self.lost:.6g}, {self._loops()} never ends. The results cover "
                "only the runs that end, and are not renormalised."
            )
            warnings.warn(message, NonTerminationWarning, stacklevel=2)
        if self.rounds > 1e9:
            message = (
                f"{self._loops()} runs about {self.rounds:.0e} rounds, so rounding leaves only "
                f"about {max(0, 15 - round(np.log10(self.rounds)))} digits of the exact results."
            )
            warnings.warn(message[0].upper() + message[1:], RuntimeWarning, stacklevel=2)

    def _loops(self) -> str:
        loops = self.program.loops
        places = dict.fromkeys(x.where or "an unknown line" for x in loops if x.max_rounds is None)
        return "the loop at " + " or ".join(places)


def _is_gate(statement: object) -> bool:
    return isinstance(statement, Gate)
