"""One graph at given parameter values: the pass forward, and a pass back for each gradient."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from math import isfinite

import numpy as np

from ...language import Discard, Gate, Measure
from ..flat import SingularAngle
from ..questions import Question, undefined
from ..resources import free_memory
from .flow import Flow, Matrices, Steps
from .graph import Graph
from .runs import Run
from .states import Action
from .steps import Kraus, Undefined

USE_SHOTS = "Give the QNode shots, to sample it instead."
ENDED = Question()
# A probability that may be left out: some tens of rounding errors in a density matrix.
TOLERANCE = 1e-14

Observables = Mapping[Question, Mapping[float, np.ndarray]]  # on all qubits, by level


class Sweep:
    """The states at the nodes that results and derivatives need, from the state `vector`."""

    def __init__(self, graph: Graph, steps: Steps, vector: np.ndarray) -> None:
        self.graph, self.steps, size = graph, steps, len(vector)
        wanted = {x.node for shares in graph.shares.values() for x in shares}
        wanted.update(graph.stops, graph.rotations, graph.channels)
        widest = max(len(c.heads) + len(c.others) for c in graph.components)
        needed = 16 * size**2 * (len(wanted) + 2 * widest + 6)
        if needed > 2**28 and needed > free_memory():
            raise MemoryError(f"Exact results would need {needed / 2**30:.1f} GiB. {USE_SHOTS}")
        self.flow, self.kept = Flow(graph, steps, size, steps.precise), Matrices()

        def visit(node: int, rho: np.ndarray) -> None:
            if node in wanted:
                self.kept[node] = rho

        self.flow.run({0: vector * vector.conj().T}, False, visit)
        self.beyond = sum(self.mass(node) for node, stop in graph.stops.items() if stop is None)
        self._ends = [share.node for share in graph.shares[ENDED]]
        self._discards = [node for node, stop in graph.stops.items() if isinstance(stop, Discard)]
        traces = [self.kept[x].trace().real for x in self._ends + self._discards if x in self.kept]
        self.missing = float(1 - sum(traces))
        self.lost = self.missing
        if steps.precise or self.lost < 1e-13 * max(self.flow.rounds, 100):
            self.lost = 0.0
        self.passed = sum(map(self.mass, self._ends)) + self.lost if self._discards else 1.0

    def mass(self, node: int) -> float:
        """The probability of a node that ends a run."""
        return float(abs(self.kept[node].trace())) if node in self.kept else 0.0

    def undefined_angle(self) -> Gate | None:
        """A gate whose angle is not finite in runs that occur, if there is one."""
        for action, step in self.steps.items():
            if isinstance(step, Undefined) and self._occurs(action):
                return step.gate
        return None

    def _occurs(self, action: Action) -> bool:
        """Whether runs reach these gates, beyond rounding errors."""
        nodes = self._rotations[action] & self.graph.probabilities
        return sum(map(self.mass, nodes)) > TOLERANCE * self.passed

    @cached_property
    def _rotations(self) -> dict[Action, set[int]]:
        nodes: dict[Action, set[int]] = defaultdict(set)
        for node, action in self.graph.rotations.items():
            nodes[action].add(node)
        return nodes

    def answer(self, question: Question) -> dict[float, np.ndarray]:
        """The matrix for each level that can occur."""
        result: dict[float, np.ndarray] = {}
        shares = self.graph.shares[question]
        # An infinite factor may belong to a mere rounding error, but not if the others grew to it.
        overflows = any(1e100 < abs(x.factor) < np.inf for x in shares)
        negligible = 1e-320 if overflows else TOLERANCE * self.passed
        for node, level, factor in shares:
            if not isfinite(factor) and self.mass(node) > negligible:
                raise undefined()
            if node in self.kept and isfinite(factor):
                result[level] = result.get(level, 0) + factor / self.passed * self.kept[node]
        return {level: rho.astype(complex, copy=False) for level, rho in result.items()}

    def gradient(self, observables: Observables, gradient: np.ndarray) -> np.ndarray | None:
        """Add the derivatives of the sum of tr(observable answer). Returns the first observable."""
        graph, kept = self.graph, self.kept
        wanted = {0, *(link.other for node in graph.channels for link in graph.outgoing[node])}
        products, found = dict[Action, np.ndarray](), Matrices()

        def visit(node: int, observable: np.ndarray) -> None:
            if node in wanted:
                found[node] = observable
            if (action := graph.rotations.get(node)) is not None and node in kept:
                products[action] = products.get(action, 0) + kept[node] @ observable

        self.flow.run(self._seeds(observables), True, visit)
        for action, product in products.items():
            try:
                if isinstance(run := self.steps[action], Run):
                    run.add_derivatives(product, gradient)
            except SingularAngle:
                if self._occurs(action):
                    raise
        for node, channel in graph.channels.items():
            after = [x.factor * found[x.other] for x in graph.outgoing[node] if x.other in found]
            if after and node in kept:
                self._add_channel(channel, kept[node], sum(after[1:], after[0]), gradient)
        return found.get(0)

    def _add_channel(
        self, channel: Measure, rho: np.ndarray, observable: np.ndarray, gradient: np.ndarray
    ) -> None:
        for parameter, size, *both in channel.derivatives:
            plus, minus = (
                Kraus(self.steps.operators(x), channel.qubits).forward(rho) for x in both
            )
            gradient[parameter] += size * float(np.vdot(observable, plus - minus).real)

    def _seeds(self, observables: Observables) -> Matrices:
        seeds: Matrices = {}
        for question, levels in observables.items():
            for node, level, factor in self.graph.shares[question]:
                if level in levels and isfinite(factor):
                    seeds[node] = seeds.get(node, 0) + (factor / self.passed + 0j) * levels[level]
        if self._discards:
            total = sum(np.vdot(x, self.kept[n]).real for n, x in seeds.items() if n in self.kept)
            # These nodes move the probability of passing. The ends lose no digits if few pass.
            nodes, sign = (self._discards, -1) if self.lost else (self._ends, 1)
            for node in nodes:
                share = sign * float(total) / self.passed * np.eye(self.flow.size, dtype=complex)
                seeds[node] = seeds.get(node, 0) - share
        return {node: self.steps.numbers(seed) for node, seed in seeds.items()}


def agree(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> bool:
    """Whether two truncations give the same numbers, to nine digits of the largest."""
    pairs = zip(first, second, strict=True)
    return all(
        np.max(abs(a - b), initial=0) <= 1e-9 * np.max(abs(b), initial=1e-3) for a, b in pairs
    )
