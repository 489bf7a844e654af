"""The graph whose monomials have functions of the counts as factors."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from itertools import islice

import numpy as np

from ....language import FUNCTIONS, Choose, Const, Expr, Op, Var, evaluate
from ....language.ranges import interval
from ...requests import MeasurementRequest
from ..counts import Monomial, Polynomial, product
from ..graph import Contribution, Graph
from ..states import Move, States
from ..tolerances import ROUND_ERROR
from .basis import Basis
from .deferral import Branching, Deferred, Update
from .factors import Factors, Mode, NoExpansion, added, bound, multiplied
from .grids import coefficients, grid_for

_MAX_NODES = 30_000  # which take some seconds
_MAX_FACTORS = 2_000  # more arise only where no finite set of functions is closed under a round
# A monomial gets a few factors from the result, and from each branching that it passes. One that
# has more has passed the same branching again and again, and would go on growing for ever.
_OWN_FACTORS, _FACTORS_PER_BRANCHING = 16, 4


class WaitingGraph(Graph):
    """The nodes that the requests of a `Deferred` program depend on.

    It is `truncated` if it has expanded a function in a basis. `basis_of` gives that of a count,
    and `nodes` is for `grid_for`.
    """

    def __init__(
        self,
        deferred: Deferred,
        states: States,
        requests: Sequence[MeasurementRequest],
        values: Sequence[float],
        basis_of: Callable[[Var], Basis],
        nodes: int = 16,
    ) -> None:
        self._deferred, self._values, self._grid_nodes = deferred, values, nodes
        self._basis_of, self._factors, self._has_expanded = basis_of, Factors(), False
        # Many nodes share these results.
        self._weights, self._assigned = cache(self._weights_at), cache(self._before_update)
        self._stepped = cache(lambda count, steps: basis_of(count).stepped(steps))
        self._branchings: set[int] = set()  # the states at which a `Branching` was met
        super().__init__(states, requests)
        self.truncated = self._has_expanded

    def _node(self, number: int, monomial: Monomial) -> int:
        if len(self._keys) > _MAX_NODES or len(self._factors.variables) > _MAX_FACTORS:
            raise NoExpansion("the functions of them that the results need are too many")
        if len(monomial) > _OWN_FACTORS + _FACTORS_PER_BRANCHING * len(self._branchings):
            raise NoExpansion("a loop without a bound reads one that was made before that loop")
        return super()._node(number, monomial)

    def _at(self, number: int, expr: Expr) -> Expr:
        """The expression with the values of all that this state holds."""
        store, deferred = self._states.stores[number], self._deferred.variables
        known = {x: Const(value) for x, value in store.items() if x not in deferred}
        return bound(expr, known, self._values)

    def _contributions(self, request: MeasurementRequest, end: int) -> list[Contribution]:
        level = self._states.value(request.level, self._states.stores[end])
        terms = self._factors.polynomial(self._at(end, request.weight))
        return [Contribution(self._node(end, x), level, c) for x, c in terms.items()]

    def _marker(self, number: int) -> Var | None:
        place = self._states.places[number]
        action = self.code[place].action if place > 0 else None
        if isinstance(action, Choose) and action.var in self._deferred.actions:
            return action.var
        return None

    def _before(self, monomial: Monomial, move: Move) -> Polynomial:
        if not move.source:
            zeros = dict.fromkeys(self._deferred.variables, Const(0))
            return self._substituted(monomial, zeros)
        if (marker := self._marker(move.source)) is None:
            return {monomial: 1.0}
        action = self._deferred.actions[marker]
        if isinstance(action, Branching):
            self._branchings.add(move.source)
            return self._weighted(monomial, move.source, action, int(move.changes[marker.name][1]))
        own, rest = self._factors.parted(monomial, {action.var})
        if not own:
            return {monomial: 1.0}
        step = action.step and self._at(move.source, action.step)
        update = Update(action.var, self._at(move.source, action.value), step)
        if self._position(own, action.var) is None:
            own, rest = self._factors.linked(monomial, action.var)
        return product(self._assigned(own, update), {rest: 1.0})

    def _weights_at(self, number: int, weights: tuple[Expr, ...]) -> list[Polynomial]:
        return [self._factors.polynomial(self._at(number, x)) for x in weights]

    def _weighted(self, monomial: Monomial, number: int, action: Branching, k: int) -> Polynomial:
        """Times an outcome's weight w. A score grows by dw / w, which adds dw in its place."""
        terms = [product({monomial: 1.0}, self._weights(number, action.weights)[k])]
        for score, slopes in action.slopes.items():
            own, rest = self._factors.parted(monomial, {score})
            if own:
                terms.append(product({rest: 1.0}, self._weights(number, slopes)[k]))
        return added((1.0, x) for x in terms)

    def _substituted(self, monomial: Monomial, known: Mapping[Var, Expr]) -> Polynomial:
        def each() -> Iterator[Polynomial]:
            for factor in map(self._factors.__getitem__, monomial):
                if isinstance(factor, Expr):
                    yield self._factors.polynomial(bound(factor, known))
                elif isinstance(argument := bound(factor.argument, known), Const):
                    value = self._mode(factor, np.array(float(argument.value)))
                    yield self._factors.polynomial(Const(float(value)))
                else:
                    yield {(self._factors.name(factor._replace(argument=argument)),): 1.0}

        return multiplied(each())

    def _mode(self, mode: Mode, argument: np.ndarray) -> np.ndarray:
        functions = self._basis_of(mode.owner).functions(_whole(argument, mode.owner))
        return next(islice(functions, mode.position, None))

    def _origin(self, var: Var) -> tuple[Var, float]:
        if (found := self._deferred.origin(var)) is None:
            raise NoExpansion("a function of one also reads a number computed from an earlier one")
        return found

    def _mode_of(self, var: Var, position: int) -> Mode:
        """A function of the basis in which the functions of this variable are expanded."""
        owner, unit = self._origin(var)
        return Mode(owner, position, var if unit == 1 else var / unit)

    def _position(self, monomial: Monomial, var: Var) -> int | None:
        """Its place in the variable's basis, if the monomial is just one of those functions."""
        factor = self._factors[monomial[0]]
        if len(monomial) > 1 or not isinstance(factor, Mode) or factor.owner != var:
            return None
        return factor.position if factor == self._mode_of(var, factor.position) else None

    def _before_update(self, monomial: Monomial, update: Update) -> Polynomial:
        """Before a step in a loop, it is in functions that another step maps to one another."""
        var, value, step = update
        if step is not None and (position := self._position(monomial, var)) is not None:
            steps = step.value / self._origin(var)[1] if isinstance(step, Const) else np.nan
            row = self._stepped(var, int(_whole(np.array(steps), var)))[position].tolist()
            return {(self._factors.name(self._mode_of(var, k)),): c for k, c in enumerate(row) if c}
        earlier = self._substituted(monomial, {var: value})
        if step is None:
            return earlier
        return added((c, self._closed(x, var, step)) for x, c in earlier.items())

    def _closed(self, monomial: Monomial, var: Var, step: Expr) -> Polynomial:
        own, rest = self._factors.parted(monomial, {var})
        if (found := self._factors.exponential(own, var)) is not None:
            rate, merged = found
            # A weight above 1 in each round might have no finite sum, which no solver would notice.
            if not rate or interval(step * rate, self._deferred.ranges)[1] <= 0:
                return product(merged, {rest: 1.0})
        own, rest = self._factors.linked(monomial, var)
        return product(self._expanded(own), {rest: 1.0})

    def _expanded(self, monomial: Monomial) -> Polynomial:
        """The product of the factors, in the bases of its one or two counts."""
        variables = sorted(self._factors.read(monomial), key=lambda x: x.name)
        if len(variables) > 2:
            raise NoExpansion("a function that is no exponential reads more than two of them")
        origins, self._has_expanded = list(map(self._origin, variables)), True
        bases = [self._basis_of(owner) for owner, _ in origins]
        in_steps = {x: x * unit for x, (_, unit) in zip(variables, origins, strict=True)}
        factors = [
            bound(x, in_steps)
            if isinstance(x, Expr)
            else x._replace(argument=bound(x.argument, in_steps))
            for x in map(self._factors.__getitem__, monomial)
        ]
        arguments = [x if isinstance(x, Expr) else x.argument for x in factors]
        grid = grid_for(arguments, variables, bases, self._grid_nodes)
        function = self._product(factors, dict(zip(variables, grid.counts, strict=True)))
        result: Polynomial = {}
        for index, c in np.ndenumerate(coefficients(function, grid, bases)):
            degree = sum(max(k - x.head, 0) for k, x in zip(index, bases, strict=True))
            if c and degree <= bases[0].degree:
                modes = map(self._mode_of, variables, index)
                result[tuple(sorted(map(self._factors.name, modes)))] = float(c)
        return result

    def _product(self, factors: Sequence[Expr | Mode], at: Mapping[Var, np.ndarray]) -> np.ndarray:
        """The product at these points. Where a condition fails, the others need not be finite."""
        result, holds = np.ones(()), np.ones((), bool)
        with np.errstate(all="ignore"):
            for x in factors:
                if isinstance(x, Mode):
                    result = result * self._mode(x, evaluate(x.argument, (), at))
                elif isinstance(x, Op) and FUNCTIONS[x.name].result == "truth":
                    holds = holds & (evaluate(x, (), at) != 0)
                else:
                    result = result * evaluate(x, (), at)
        return np.where(holds, result, 0.0)


def _whole(steps: np.ndarray, var: Var) -> np.ndarray:
    """Numbers of a variable's steps, without the rounding of a step that is a real number."""
    whole = np.rint(steps)
    if not np.all((whole >= 0) & (abs(steps - whole) <= ROUND_ERROR * np.maximum(whole, 1))):
        raise NoExpansion(f"`{var.name}` does not count from 0 in steps of one size")
    return whole
