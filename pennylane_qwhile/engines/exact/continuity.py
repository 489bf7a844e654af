"""Whether a result after an endless loop has a derivative.

A round with one fixed point keeps it under a small change, so the result is smooth. A round with
several may lose some. Under RX(t) and a measurement, both outcomes are steady at t = 0, but at any
other t they mix in the end, however long that takes. The result then jumps, though no term of
first order shows it. So the gradient is held against the results a little way off.

The search for `rare_events` is repeated there, as they can change a derivative and not its value.
"""

from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np

from ...errors import UnsupportedValueError
from ...language import Gate, Program, is_fixed, walk
from ..requests import Answer, MeasurementRequest, Solved, weighted_sum
from .rates import channel_rates, gate_rates
from .solution import Solution
from .tolerances import PRODUCT_ERROR
from .waiting import Expansion, NoExpansion, in_exponentials, waiting_times

Seeds = Sequence[tuple[MeasurementRequest, float, Answer]]  # `Cotangents` that can be read again

# A step turns a state by up to so many radians. The gap that it opens is about its square.
_FIRST_STEP = 1e-3
_SHRINK, _STEPS = 4, 10
# What the gradient leaves unexplained falls by 16 with each step if the result is smooth, by 4 at
# a kink or under a wrong gradient, and not at all at a jump.
_SMOOTH = 10
_SLOWEST = 1e8  # rounds; a gap that a still smaller step opens could pass for none


def require_derivative(
    program: Program,
    values: Sequence[float],
    trained: Collection[int],
    solved: Solved,
    cotangents: Seeds,
    gradient: np.ndarray,
) -> None:
    """Refuse the gradient that `solved` gave for these cotangents, unless it is the derivative."""
    if not (cotangents and trained):
        return
    base = solved
    if not isinstance(base, Solution):  # it has variables for derivatives, with fixed points too
        base = _moved(program, values, cotangents, np.zeros(len(values)))[0]
    if base.settles_uniquely:
        return
    here = weighted_sum(cotangents, solved)
    size = sum(np.max(np.abs(dy)) * x.of.largest for x, _, dy in cotangents) + abs(here)

    def is_smooth(step: np.ndarray) -> bool:
        errors = []
        for k in range(_STEPS):
            moved, there = _moved(program, values, cotangents, step)
            if k == 0:
                moved.warn_of_rare_events()
            errors.append(abs(there - here - gradient @ step))
            rounding = 10 * PRODUCT_ERROR * max(moved.rounds, 100) * size
            if k and errors[k] <= errors[k - 1] / _SMOOTH + rounding * (k == 1):
                return True
            if k and (errors[k] < rounding or moved.rounds > _SLOWEST):
                break
            step = step / _SHRINK
        return False

    step = _first_step(program, values, trained)
    try:
        if is_smooth(step):
            return
    except ValueError:  # a probability is at the end of its range
        if is_smooth(-step):
            return
    places = " or ".join(dict.fromkeys(x.where for x in program.loops if x.endless))
    raise UnsupportedValueError(
        f"The qw.steady_state at {places} has several fixed points here, and the least change of a "
        "trainable number mixes them. So the result has no derivative. Move away from this point, "
        "add a little noise that leaves one fixed point, or make that number a constant."
    )


def _moved(
    program: Program, values: Sequence[float], cotangents: Seeds, step: np.ndarray
) -> tuple[Solution, float]:
    """The solution a step away, and there the number that the cotangents belong to."""
    values, requests = (values + step).tolist(), [x for x, _, _ in cotangents]
    if waiting_times(program, requests, values):
        with suppress(NoExpansion):
            rewritten, asked = in_exponentials(program, requests, values)
            expansion = Expansion(rewritten, values, asked, strengths_moved_by=step)
            own = ((x, level, dy) for x, (_, level, dy) in zip(asked, cotangents, strict=True))
            return expansion, weighted_sum(own, expansion)
    solution = Solution(program, values, requests, strengths_moved_by=step)
    return solution, weighted_sum(cotangents, solution)


def _first_step(program: Program, values: Sequence[float], trained: Collection[int]) -> np.ndarray:
    """A step in no special direction, in the units of each parameter's effect or else its size."""
    gates = (s for s in walk(program.body) if isinstance(s, Gate) and s.angle and is_fixed(s.angle))
    rates = np.maximum(gate_rates(((x, 1.0) for x in gates), values), channel_rates(program))
    step = np.zeros(len(values))
    for index, share in zip(trained, np.random.default_rng(0).random(len(trained)), strict=True):
        unit = 1 / rates[index] if rates[index] else abs(values[index]) or 1.0
        step[index] = _FIRST_STEP * unit * (1 + share) / 2
    return step
