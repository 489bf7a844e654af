"""Points and weights that sum a function over all values of one or two counts.

A function such as exp(-|m - n| / T) is smooth but for kinks and steps along a few lines. Between
those, the values are cut into panels that double in length away from each line. A short panel is
summed in full, and a long one from a few points, through which a polynomial fits it.

A function with steps or narrow `peaks` elsewhere is summed over all values, if they are few enough.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import combinations, pairwise, product
from math import floor, prod
from typing import NamedTuple

import numpy as np

from ....language import FUNCTIONS, Const, Expr, Op, Var, terms
from ..tolerances import NEGLIGIBLE
from .basis import Basis
from .factors import NoExpansion
from .peaks import scan

_WHOLE_PANEL = 32  # values; up to so many are all taken
_LONGEST_PANEL = 8  # decay lengths of the weight
_MAX_POINTS = 4_000_000
_LAST_VALUES = 0.9  # of the horizon; what a function has beyond shows whether its sum has ended
_MAX_PIECES = 64  # of a function that is linear in pieces
_MOST_SCANS = 8  # along one count, each at another value of the other count
# If an expansion has not settled below this degree, its grids may be too coarse for the function.
# So from here on, a single count is summed over all its values.
_DEGREE_FOR_ALL_VALUES = 8

Form = tuple[float, ...]  # a linear function: the factor of each count, and then a constant


class Grid(NamedTuple):
    """The counts at each point, and how many values the point stands for."""

    counts: tuple[np.ndarray, ...]
    weights: np.ndarray


class _NotSmooth(Exception):
    """The function may have steps or peaks that lie on no known line."""


def grid_for(
    exprs: Sequence[Expr], counts: Sequence[Var], bases: Sequence[Basis], nodes: int
) -> Grid:
    """A grid for the product of these functions, with so many `nodes` in a long panel."""
    are_few = prod(x.horizon for x in bases) <= _MAX_POINTS
    if are_few and bases[0].degree >= _DEGREE_FOR_ALL_VALUES and len(counts) == 1:
        return _all_values(bases)
    try:
        lines = _Lines(counts)
        for expr in exprs:
            lines.add(expr)
        _require_no_peaks(exprs, counts, bases, lines.found, nodes)
    except _NotSmooth:
        if are_few:
            return _all_values(bases)
        raise NoExpansion(
            "a function of them has narrow peaks or steps other than where one count, or the sum "
            "or the difference of two, passes a constant"
        ) from None
    return _between(frozenset(lines.found), tuple(bases), nodes)


def _all_values(bases: Sequence[Basis]) -> Grid:
    every = np.indices([x.horizon for x in bases], float).reshape(len(bases), -1)
    return Grid(tuple(every), np.ones(every.shape[1]))


def _require_no_peaks(
    exprs: Sequence[Expr],
    counts: Sequence[Var],
    bases: Sequence[Basis],
    lines: Iterable[Form],
    nodes: int,
) -> None:
    """Raise `_NotSmooth` if the function changes too sharply between the points of its grid.

    Of two counts, each is scanned at a small and at a usual value of the other. The second is also
    scanned at the values of the first where some part of the function had a turning point.
    """

    def turns_along(k: int, cuts: Iterable[float], fixed: Mapping[Var, float]) -> list[float]:
        found = scan(exprs, counts[k], _axis(cuts, bases[k], nodes)[0], fixed)
        if found.is_sharp:
            raise _NotSmooth
        return found.turns

    if len(counts) == 1:
        turns_along(0, [-c for _, c in lines], {})
        return
    turns: list[float] = []
    for k, other in (0, 1), (1, 0):
        small = bases[other].head
        usual = small + round(bases[other].length)
        for level in [small, usual, *dict.fromkeys(turns)][:_MOST_SCANS]:
            cuts = [-(x[other] * level + x[-1]) / x[k] for x in lines if x[k]]
            turns += turns_along(k, cuts, {counts[other]: level})


def coefficients(function: np.ndarray, grid: Grid, bases: Sequence[Basis]) -> np.ndarray:
    """Those of a function with these values on the grid, with an axis for each basis."""
    if not np.isfinite(function).all():
        raise NoExpansion("a function of them is not finite everywhere")
    summands, is_last = function * grid.weights, np.zeros(len(function), bool)
    for basis, n in zip(bases, grid.counts, strict=True):
        summands = summands * basis.weights(n)
        is_last |= n > _LAST_VALUES * basis.horizon
    smallest = abs(function).min(where=function != 0, initial=np.inf)
    if abs(summands[is_last]).sum() > NEGLIGIBLE * max(abs(summands).sum(), smallest):
        raise NoExpansion("a function of them grows so fast that its mean may be infinite")
    if len(bases) == 1:
        return np.array([x @ summands for x in bases[0].functions(grid.counts[0])])
    outer = grid.counts[0]
    rows = np.flatnonzero(np.diff(outer, prepend=-1))  # each has one value of the first count
    inner = [np.add.reduceat(x * summands, rows) for x in bases[1].functions(grid.counts[1])]
    return np.array(list(bases[0].functions(outer[rows]))) @ np.transpose(inner)


class _Lines:
    """Finds the linear forms at whose zeros a function may have a kink, a step or a peak."""

    def __init__(self, counts: Sequence[Var]) -> None:
        self._counts, self.found = counts, set[Form]()
        self._zero, self._one = ((0.0,) * len(counts) + (x,) for x in (0.0, 1.0))

    def add(self, expr: Expr, is_exponent: bool = False) -> None:
        """Note the lines of an operand of a smooth function."""
        for form in self._pieces(expr) or ():
            changes_sign = min(form[:-1]) < 0 < max(form[:-1])
            if _is_diagonal(form) or (changes_sign and not is_exponent):
                self._note([form])

    def _note(self, forms: Iterable[Form]) -> None:
        for form in forms:
            if not _is_diagonal(form):
                raise _NotSmooth
            if scale := next((x for x in form[:-1] if x), 0):
                self.found.add(tuple(x / scale for x in form))

    def _step(self, expr: Expr) -> None:
        """Note the lines on which the expression changes its sign."""
        if (pieces := self._pieces(expr)) is not None:
            self._note(pieces)
            return
        # A decay of two counts is most likely checked to be in its range. If that does change its
        # sign, the search for peaks finds the step. One count can have all of its values instead.
        decays = any(isinstance(x, Op) and x.name in ("exp", "expm1") for x in terms(expr))
        if len(self._counts) == 1 or not decays:
            raise _NotSmooth

    def _pieces(self, expr: Expr) -> set[Form] | None:
        """The linear forms that the expression equals, if it is linear in pieces."""
        if isinstance(expr, Const):
            return {(*self._zero[:-1], float(expr.value))}
        if isinstance(expr, Var):
            return {(*(float(x == expr) for x in self._counts), 0.0)}
        assert isinstance(expr, Op)
        name, args = expr.name, expr.args
        if name in ("%", "lookup") or FUNCTIONS[name].result == "integer":
            raise _NotSmooth
        if FUNCTIONS[name].result == "truth":
            is_logical = name in ("and", "or", "xor", "not")
            for x in args if is_logical else [Op("-", args)]:
                self._step(x)
            return {self._zero, self._one}
        if name in ("min", "max", "abs", "if"):
            self._step(Op("-", args) if name in ("min", "max") else args[0])
            args = (args[0], -args[0]) if name == "abs" else args[-2:]
        elif name not in ("+", "-", "neg", "*", "/"):
            for x in args:
                self.add(x, name in ("exp", "expm1"))
            return None
        operands = [self._pieces(x) for x in args]
        if (pieces := _combined(name, operands)) is None:
            for x in args:
                self.add(x)
        return pieces


def _is_diagonal(form: Form) -> bool:
    """Whether its zeros lie along an axis or a diagonal."""
    return len({abs(x) for x in form[:-1] if x}) < 2


def _combined(name: str, operands: Sequence[set[Form] | None]) -> set[Form] | None:
    """The pieces of a sum, a multiple or a choice, from those of its operands."""
    known = [x for x in operands if x is not None]
    if len(known) < len(operands):
        return None
    if prod(map(len, known)) > _MAX_PIECES:
        raise _NotSmooth
    if name in ("min", "max", "abs", "if"):
        return known[0] | known[1]
    result = set()
    for forms in product(*known):
        first, last = np.array(forms[0]), np.array(forms[-1])
        if name == "*" and not first[:-1].any():
            first, last = last, first
        if name in ("*", "/") and (last[:-1].any() or (name == "/" and not last[-1])):
            return None
        others = [] if name == "neg" else [last[-1] if name in ("*", "/") else last]
        result.add(tuple(FUNCTIONS[name](first, *others).tolist()))
    return result


@lru_cache(maxsize=4)
def _between(lines: frozenset[Form], bases: tuple[Basis, ...], nodes: int) -> Grid:
    """The grid for a function that is smooth between these lines."""
    first, last = bases[0], bases[-1]
    if len(bases) == 1:
        points, weights = _axis([-c for _, c in lines], first, nodes)
        return Grid((points,), weights)
    # The sum over the second count has a kink wherever two of its lines cross.
    slanted = [(-a / b, -c / b) for a, b, c in lines if b] + [(0, 0), (0, last.head)]
    crossings = [(d - c) / (a - b) for (a, c), (b, d) in combinations(slanted, 2) if a != b]
    cuts = [*crossings, *(-c for _, b, c in lines if not b)]
    outer, outer_weights = _axis(cuts, first, nodes)
    inner = [_axis([a * x + c for a, c in slanted], last, nodes) for x in outer]
    sizes = [len(points) for points, _ in inner]
    if sum(sizes) > _MAX_POINTS:
        raise NoExpansion("a function of them has too many steps")
    points, weights = map(np.concatenate, zip(*inner, strict=True))
    return Grid((outer.repeat(sizes), points), outer_weights.repeat(sizes) * weights)


def _axis(cuts: Iterable[float], basis: Basis, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for one count. The values next to each cut are all among the points."""
    inside = {floor(x) for x in cuts if basis.head + _WHOLE_PANEL // 2 < x < basis.horizon}
    edges, longest = (
        [basis.head, *sorted(inside)],
        max(int(_LONGEST_PANEL * basis.length), _WHOLE_PANEL),
    )
    panels = [(0, basis.head)]
    for low, high in pairwise(edges):
        middle = (low + high) // 2
        panels += _doubling(low, middle, longest) + _doubling(high, middle, longest)
    panels += _doubling(edges[-1], basis.horizon, longest)
    rules = [_rule(size, nodes) for _, size in panels]
    points = [start + offsets for (start, _), (offsets, _) in zip(panels, rules, strict=True)]
    return np.concatenate(points), np.concatenate([weights for _, weights in rules])


def _doubling(edge: int, end: int, longest: int) -> list[tuple[int, int]]:
    """The first value and the size of each panel, on the way from an edge up or down to `end`."""
    panels, done, distance = [], 0, abs(end - edge)
    while done < distance:
        size = min(max(done, _WHOLE_PANEL), longest, distance - done)
        panels.append((edge + done if end > edge else edge - done - size, size))
        done += size
    return panels


@lru_cache(maxsize=8192)
def _rule(size: int, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Whole numbers in [0, size), and weights that sum any polynomial below the degree `nodes`.

    They are the nodes of Gauss's rule for the sum, rounded. So the rule is nearly as good as that.
    """
    if size <= max(_WHOLE_PANEL, 2 * nodes):
        return np.arange(size, dtype=float), np.ones(size)
    k = np.arange(1, nodes)
    steps = k / 2 * np.sqrt((size * size - k * k) / (4 * k * k - 1))  # of Gram's recurrence
    centred = np.linalg.eigvalsh(np.diag(steps, -1))
    points = np.rint(centred + (size - 1) / 2)
    x, rows = points - (size - 1) / 2, [np.zeros(nodes), np.ones(nodes)]
    for before, step in pairwise([0, *steps]):
        rows.append((x * rows[-1] - before * rows[-2]) / step)
    return points, np.linalg.solve(rows[1:], size * np.eye(nodes)[0])
