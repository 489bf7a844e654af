"""One graph at given parameter values: the pass forward, and a pass back for each gradient."""

from collections.abc import Mapping, Sequence
from math import isfinite

import numpy as np

from ...language import Discard, Measure
from ..questions import Question, undefined
from ..resources import free_memory
from .flow import Flow, Matrices, Steps
from .graph import Graph
from .runs import Run
from .steps import Kraus

USE_SHOTS = "Give the QNode shots, to sample it instead."
ENDED = Question()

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

    def answer(self, question: Question) -> dict[float, np.ndarray]:
        """The matrix for each level that can occur."""
        result: dict[float, np.ndarray] = {}
        shares = self.graph.shares[question]
        # An infinite factor may belong to a mere rounding error, but not if the others grew to it.
        negligible = 1e-320 if any(1e100 < abs(x.factor) < np.inf for x in shares) else 1e-24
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
        products, found = dict[object, np.ndarray](), Matrices()

        def visit(node: int, observable: np.ndarray) -> None:
            if node in wanted:
                found[node] = observable
            if (action := graph.rotations.get(node)) is not None and node in kept:
                products[action] = products.get(action, 0) + kept[node] @ observable

        self.flow.run(self._seeds(observables), True, visit)
        for action, product in products.items():
            run = self.steps[action]  # type: ignore[index]
            assert isinstance(run, Run)
            run.add_derivatives(product, gradient)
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
