"""The linear system of a program, which is the same for all values of its angles.

A node is a classical state together with a monomial in the variables that the state does not
hold. Its matrix is the sum, over all visits, of the monomial times the unnormalised state.
"""

from collections import defaultdict
from collections.abc import Sequence
from math import isfinite, nan
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ...language import Discard, Expr, Fail, Measure, Var
from ..flat import END
from ..requests import MeasurementRequest
from .counts import Monomial, Polynomial, polynomial, product
from .states import OVERFLOW, MapKey, Move, States


class Edge(NamedTuple):
    """An edge, seen from one of its ends."""

    other: int
    action: MapKey | None
    factor: float


class Component(NamedTuple):
    """Nodes that can all reach one another. Every cycle passes one of the `heads`.

    The `others` are in an order in which each follows those of them that lead to it.
    """

    heads: list[int]
    others: list[int]


class Contribution(NamedTuple):
    """A final node's part in the answer to a request."""

    node: int
    level: float
    factor: float


class Network:
    """Nodes and edges, sorted into components. Node 0 is the start."""

    def __init__(self, incoming: list[list[Edge]]) -> None:
        self.incoming = incoming
        self.outgoing: list[list[Edge]] = [[] for _ in incoming]
        for node, edges in enumerate(incoming):
            for source, action, factor in edges:
                self.outgoing[source].append(Edge(node, action, factor))
        self.components = _components(self.outgoing)
        self.probabilities = set(range(len(incoming)))  # the nodes that hold states, not moments


class Graph(Network):
    """The nodes that the requests depend on."""

    def __init__(self, states: States, requests: Sequence[MeasurementRequest]) -> None:
        self.code, self._states = states.code, states
        self._keys: list[tuple[int, Monomial]] = [(0, ())]
        self._nodes = {self._keys[0]: 0}
        ends = [number for number, place in enumerate(states.places) if place == END]
        self.contributions = {
            q: [x for end in ends for x in self._contributions(q, end)] for q in requests
        }
        self.stops: dict[int, Discard | Fail | None] = {  # None stands for an overflow
            self._node(number, ()): states.ending(number)
            for number, place in enumerate(states.places)
            if place == OVERFLOW or states.ending(number)
        }
        super().__init__([self._incoming(*key) for key in self._keys])  # which grows meanwhile
        self.truncated = None in self.stops.values()
        # The graph leaves out the states from which no way leads to an end.
        self.has_dead_ends = len({number for number, _ in self._keys}) < len(states.places)
        self.probabilities = {node for node, (_, monomial) in enumerate(self._keys) if not monomial}
        # The nodes that stand just before rotations, and before channels that have derivatives.
        self.rotations: dict[int, MapKey] = {}
        self.channels: dict[int, Measure] = {}
        for node, (number, _) in enumerate(self._keys):
            action = self.code[place].action if (place := states.places[number]) > 0 else None
            if isinstance(action, tuple) and any(gate.angle for gate in action):
                self.rotations[node] = states.action(number)
            elif isinstance(action, Measure) and action.derivatives:
                self.channels[node] = action

    def _node(self, number: int, monomial: Monomial) -> int:
        node = self._nodes.setdefault((number, monomial), len(self._keys))
        if node == len(self._keys):
            self._keys.append((number, monomial))
        return node

    def _contributions(self, request: MeasurementRequest, end: int) -> list[Contribution]:
        states = self._states
        store, known = states.stores[end], states.known(end)

        def value(x: Expr) -> float | None:
            return known.get(x.name) if isinstance(x, Var) else states.value(x, store)

        terms, level = polynomial(request.weight, value), states.value(request.level, store)
        if not all(map(isfinite, terms.values())):  # even where the counts that it multiplies are 0
            terms = {(): nan}
        return [Contribution(self._node(end, m), level, c) for m, c in terms.items() if c != 0]

    def _incoming(self, number: int, monomial: Monomial) -> list[Edge]:
        return [
            Edge(self._node(move.source, earlier), move.action, move.probability * factor)
            for move in self._states.arrivals[number]
            for earlier, factor in self._before(monomial, move).items()
        ]

    def _before(self, monomial: Monomial, move: Move) -> Polynomial:
        """The monomial in terms of the variables as they were before the move."""
        result: Polynomial = {(): 1.0}
        known = self._states.known(move.source) if monomial else {}
        for name in monomial:
            keeps, amount = move.changes.get(name, (True, 0.0))
            if keeps and name not in known:
                result = product(result, {(name,): 1.0, (): amount})
            else:
                result = product(result, {(): amount + (known[name] if keeps else 0)})
        return result


def _components(outgoing: list[list[Edge]]) -> list[Component]:
    """What the start can reach, in an order in which each part follows those that lead to it."""
    order, heads = _depth_first(outgoing)
    labels: Sequence[int] | np.ndarray = range(len(outgoing))
    if heads:
        pairs = np.array([(a, edge.other) for a, edges in enumerate(outgoing) for edge in edges])
        matrix = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(outgoing),) * 2)
        labels = connected_components(matrix, connection="strong")[1].tolist()
    found: dict[int, Component] = defaultdict(lambda: Component([], []))
    for node in order:
        component = found[labels[node]]
        (component.heads if node in heads else component.others).append(node)
    return list(found.values())


def _depth_first(outgoing: list[list[Edge]]) -> tuple[list[int], set[int]]:
    """The nodes in reverse postorder, and the targets of the edges that lead back."""
    finished: list[int] = []
    heads, is_open, stack = set(), {0: True}, [(0, iter(outgoing[0]))]
    while stack:
        node, edges = stack[-1]
        for edge in edges:
            if edge.other not in is_open:
                is_open[edge.other] = True
                stack.append((edge.other, iter(outgoing[edge.other])))
                break
            if is_open[edge.other]:
                heads.add(edge.other)
        else:
            is_open[node] = False
            finished.append(stack.pop()[0])
    return finished[::-1], heads
