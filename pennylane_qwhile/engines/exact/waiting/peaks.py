"""A search for peaks and steps so narrow that they fall between the points of a grid.

Two grids that both miss such a peak agree on a wrong sum. But a function is built from parts, and
the peak of exp(-10⁴ (√n - 70)²) lies where its smooth part √n - 70 changes sign. So this follows
each zero and each turning point of each part by bisection, and looks at all parts on the way.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ....language import Expr, Op, Var, evaluate, terms
from ..tolerances import RELATIVE_ERROR

# The search starts from so many times a grid's points. A peak that those resolve is wide enough for
# the grid itself to see its flanks, so that two grids disagree if they are wrong.
_FINER = 4
# How far a part may be from the straight line between two of those points, as a share of its whole
# range. A step gives at least 1/2.
_SHARP = 1 / 3
# How far an exponent may be from that line where it turns. Past this it has a narrow ridge, which
# may be negligible here, and high at another value of the other count.
_STEEP = 0.5
_OF_EXPONENTS = ("exp", "expm1", "sinh", "cosh", "tanh")
_MAX_POINTS = 20_000  # more arise only where a part oscillates faster than the grid


class Scan(NamedTuple):
    """Whether some part is too sharp for the points, and the counts at which any part turns."""

    is_sharp: bool
    turns: list[float]


def scan(exprs: Sequence[Expr], count: Var, points: np.ndarray, fixed: Mapping[Var, float]) -> Scan:
    """Look between these values of one count, while any other count is `fixed`."""
    parts = list(dict.fromkeys(x for x in terms(*exprs) if isinstance(x, Op)))
    places = np.arange(_FINER * len(points)) / _FINER
    given = finer = np.unique(np.interp(places, range(len(points)), np.sort(points)).round())
    while True:
        at = {**fixed, count: finer}
        values = np.array([np.broadcast_to(evaluate(x, (), at), finer.shape) for x in parts])
        values = np.where(np.isfinite(values), values, np.nan).reshape(len(parts), len(finer))
        crosses, turns = _zeros_and_turns(values)
        is_open = (crosses | turns[:, :-1] | turns[:, 1:]).any(axis=0) & (np.diff(finer) > 1)
        if not is_open.any():
            break
        if len(finer) > _MAX_POINTS:
            return Scan(True, [])
        finer = np.union1d(finer, (finer[:-1] + finer[1:])[is_open] // 2)
    exponents = {x.args[0] for x in parts if x.name in _OF_EXPONENTS}
    is_given = np.isin(finer, given)
    for part, own, own_turns in zip(parts, values, turns, strict=True):
        errors = abs(own - np.interp(finer, given, own[is_given]))
        if _is_sharp(own, errors) or (part in exponents and np.any(errors[own_turns] > _STEEP)):
            return Scan(True, [])
    return Scan(False, finer[turns.any(axis=0)].tolist())


def _is_sharp(values: np.ndarray, errors: np.ndarray) -> bool:
    if np.isnan(values).all():
        return False
    low, high = np.nanmin(values), np.nanmax(values)
    return bool(np.any(errors > _SHARP * (high - low) + RELATIVE_ERROR * max(-low, high)))


def _zeros_and_turns(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the intervals in which it changes its sign, and the points where it turns."""
    signs, steps = np.sign(values), np.diff(values)
    slopes = np.sign(steps) * (abs(steps) > RELATIVE_ERROR * abs(values[:, 1:]))  # not by rounding
    turns = slopes[:, :-1] * slopes[:, 1:] < 0
    return signs[:, :-1] * signs[:, 1:] < 0, np.pad(turns, ((0, 0), (1, 1)))
