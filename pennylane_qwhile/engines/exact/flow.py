"""Send states forwards through the graph, or observables backwards."""

from collections.abc import Callable, Container, Mapping, Sequence
from functools import partial

import numpy as np

from ...language import Measure, Reset
from .code import Instruction
from .cycles import DIRECT_UNKNOWNS, Doubling, Linear
from .graph import Component, Network
from .runs import Run
from .states import Action
from .steps import Step, collapse

Matrices = dict[int, np.ndarray]
Visitor = Callable[[int, np.ndarray], None]


class Steps(dict[Action, Step]):
    """The maps on a graph's edges, each made when it is first needed."""

    def __init__(self, code: Sequence[Instruction], values: Sequence[float], qubits: int) -> None:
        self.code, self.parameters, self.qubits = code, values, qubits

    def __missing__(self, key: Action) -> Step:
        action = self.code[key[0]].action
        if isinstance(action, Measure | Reset):
            return self.setdefault(key, collapse(action, key[1], self.qubits))
        assert isinstance(action, tuple)
        return self.setdefault(key, Run(action, self.parameters, self.qubits))


class Flow:
    """A graph with the maps on its edges. `rounds` is the most that a loop has run."""

    def __init__(self, graph: Network, steps: Mapping[Action, Step], size: int) -> None:
        self.graph, self.steps, self.size = graph, steps, size
        self.rounds = 1.0
        self._solvers: dict[int, Doubling | Linear] = {}

    def run(self, inflow: Matrices, backward: bool, visit: Visitor) -> None:
        """Call `visit` with the matrix of each node that `inflow`, which is used up, reaches."""
        components = self.graph.components
        for component in reversed(components) if backward else components:
            heads = self._fixed_point(component, inflow, backward) if component.heads else {}
            self._sweep(component, heads, inflow, backward, visit, skip=component.heads)

    def _sweep(
        self,
        component: Component,
        heads: Matrices,
        flow: Matrices,
        backward: bool,
        visit: Visitor | None = None,
        skip: Container[int] = (),
        only: Container[int] | None = None,
    ) -> None:
        """Pass the component once, with its cycles cut at the heads, adding to `flow`."""
        links = self.graph.incoming if backward else self.graph.outgoing
        for node in (*heads, *(reversed(component.others) if backward else component.others)):
            if (matrix := heads[node] if node in heads else flow.pop(node, None)) is None:
                continue
            if visit:
                visit(node, matrix)
            images: dict[Action | None, np.ndarray] = {None: matrix}
            for other, action, factor in links[node]:
                if other in skip or (only is not None and other not in only):
                    continue
                if action is not None and action not in images:
                    step = self.steps[action]
                    images[action] = step.backward(matrix) if backward else step.forward(matrix)
                image = images[action] if factor == 1 else factor * images[action]
                flow[other] = flow[other] + image if other in flow else image

    def _around(self, component: Component, x: np.ndarray, backward: bool) -> np.ndarray:
        flow: Matrices = {}
        heads, members = dict(zip(component.heads, x, strict=True)), _members(component)
        self._sweep(component, heads, flow, backward, only=members)
        return np.array([flow[head] for head in component.heads])

    def _fixed_point(self, component: Component, inflow: Matrices, backward: bool) -> Matrices:
        members = _members(component)
        entering = {node: inflow[node] for node in members if node in inflow}
        if not entering:
            return {}
        self._sweep(component, {}, entering, backward, only=members)
        zero = np.zeros((self.size,) * 2, complex)
        b = np.array([entering.get(head, zero) for head in component.heads])
        for head in component.heads:
            inflow.pop(head, None)
        x = self._solver(component).solve(b, backward)
        if not backward and (norm := np.abs(np.einsum("hii", b)).sum()) > 1e-20:
            self.rounds = max(self.rounds, np.abs(np.einsum("hii", x)).sum() / norm)
        return dict(zip(component.heads, x, strict=True))

    def _solver(self, component: Component) -> Doubling | Linear:
        head, count = component.heads[0], len(component.heads)
        if head not in self._solvers:
            large = count == 1 and self.size**2 > DIRECT_UNKNOWNS
            if large and (matrix := self._only_operator(component)) is not None:
                self._solvers[head] = Doubling(matrix)
            else:
                self._solvers[head] = Linear(partial(self._around, component), count, self.size)
        return self._solvers[head]

    def _only_operator(self, component: Component) -> np.ndarray | None:
        """The Kraus operator of a round, if it has just one."""
        [head], members = component.heads, _members(component)
        operators = {head: np.eye(self.size, dtype=complex)}
        for node in (head, *component.others):
            if (x := operators.pop(node, None)) is None:
                continue
            for other, action, factor in self.graph.outgoing[node]:
                if other not in members:
                    continue
                for image in [x] if action is None else self.steps[action].kraus(x):
                    if np.linalg.norm(image) < 1e-14:
                        continue
                    if other in operators:
                        return None
                    operators[other] = np.sqrt(factor) * image
        return operators.get(head, np.zeros((self.size,) * 2, complex))


def _members(component: Component) -> set[int]:
    return {*component.heads, *component.others}
