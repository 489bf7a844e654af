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
from ..questions import Question
from .counts import Monomial, Polynomial, polynomial, product
from .states import OVERFLOW, Action, Move, States


class Link(NamedTuple):
    """An edge, seen from one of its ends."""

    other: int
    action: Action | None
    factor: float


class Component(NamedTuple):
    """Nodes that can all reach one another. Every cycle passes one of the `heads`.

    The `others` are in an order in which each follows those of them that lead to it.
    """

    heads: list[int]
    others: list[int]


class Share(NamedTuple):
    """A final node's part in the answer to a question."""

    node: int
    level: float
    factor: float


class Network:
    """Nodes and edges, sorted into components. Node 0 is the start."""

    def __init__(self, incoming: list[list[Link]]) -> None:
        self.incoming = incoming
        self.outgoing: list[list[Link]] = [[] for _ in incoming]
        for node, links in enumerate(incoming):
            for source, action, factor in links:
                self.outgoing[source].append(Link(node, action, factor))
        self.components = _components(self.outgoing)
        self.probabilities = set(range(len(incoming)))  # the nodes that hold states, not moments


class Graph(Network):
    """The nodes that the questions depend on."""

    def __init__(self, states: States, questions: Sequence[Question]) -> None:
        self.code, self._states = states.code, states
        self._keys: list[tuple[int, Monomial]] = [(0, ())]
        self._nodes = {self._keys[0]: 0}
        ends = [number for number, place in enumerate(states.places) if place == END]
        self.shares = {q: [x for end in ends for x in self._shares(q, end)] for q in questions}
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
        self.rotations: dict[int, Action] = {}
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

    def _shares(self, question: Question, end: int) -> list[Share]:
        states = self._states
        store, known = states.stores[end], states.known(end)

        def value(x: Expr) -> float | None:
            return known.get(x.name) if isinstance(x, Var) else states.value(x, store)

        terms, level = polynomial(question.weight, value), states.value(question.level, store)
        if not all(map(isfinite, terms.values())):  # even where the counts that it multiplies are 0
            terms = {(): nan}
        return [Share(self._node(end, m), level, c) for m, c in terms.items() if c != 0]

    def _incoming(self, number: int, monomial: Monomial) -> list[Link]:
        return [
            Link(self._node(move.source, earlier), move.action, move.probability * factor)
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


def _components(outgoing: list[list[Link]]) -> list[Component]:
    """What the start can reach, in an order in which each part follows those that lead to it."""
    order, heads = _depth_first(outgoing)
    labels: Sequence[int] | np.ndarray = range(len(outgoing))
    if heads:
        pairs = np.array([(a, link.other) for a, links in enumerate(outgoing) for link in links])
        matrix = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(outgoing),) * 2)
        labels = connected_components(matrix, connection="strong")[1].tolist()
    found: dict[int, Component] = defaultdict(lambda: Component([], []))
    for node in order:
        component = found[labels[node]]
        (component.heads if node in heads else component.others).append(node)
    return list(found.values())


def _depth_first(outgoing: list[list[Link]]) -> tuple[list[int], set[int]]:
    """The nodes in reverse postorder, and the targets of the edges that lead back."""
    finished: list[int] = []
    heads, is_open, stack = set(), {0: True}, [(0, iter(outgoing[0]))]
    while stack:
        node, links = stack[-1]
        for link in links:
            if link.other not in is_open:
                is_open[link.other] = True
                stack.append((link.other, iter(outgoing[link.other])))
                break
            if is_open[link.other]:
                heads.add(link.other)
        else:
            is_open[node] = False
            finished.append(stack.pop()[0])
    return finished[::-1], heads
