"""Bounds on the moments of one shot of the "eul" gradient of a QNode."""

from __future__ import annotations

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np
from pennylane.measurements import ExpectationMP, ProbabilityMP, VarianceMP

from ..gradients.bounds import moment, series
from ..gradients.occurrences import loop_count, max_occurrences, occurs, running_count
from ..gradients.rules import perturbation
from ..gradients.schedules import Schedule, schedule
from ..gradients.scheme import Scheme
from ..language import Discard, Gate, Program, derivative, evaluate, walk
from ..measurements.sampled import Sampled
from .arguments import Chain


class NoBound(Exception):
    """A premise of the bounds fails. The message says which."""


class Bounds(NamedTuple):
    """The two bounds, and their premise: no loop lasts `rounds` with odds above `odds`."""

    second: float
    fourth: float
    odds: float
    rounds: int


def bounds(chain: Chain, scheme: Scheme, lasting: Sequence[Sequence[float]]) -> Bounds:
    """The bounds for the worst entry of the gradient. `lasting` has each loop's survival odds."""
    if not all(
        isinstance(x, ExpectationMP | VarianceMP | ProbabilityMP) for x in chain.tape.measurements
    ):
        raise NoBound("only qml.expval, qml.var and qml.probs have a gradient from shots")
    sampled = Sampled(chain.tape)
    program, values = sampled.lowered.program(), sampled.lowered.values
    if any(isinstance(s, Discard) for s in walk(program.body)):
        raise NoBound("a postselected result has no gradient from shots")
    if not chain.matrix.size:
        raise NoBound("no gate depends on a trainable argument")
    largest, loops = _largest(sampled), loop_count(program.body)
    odds, rounds = _premise(program, lasting, scheme)
    roots = np.zeros((2, len(chain.matrix)))
    known: dict[tuple[int, float, int], float] = {}
    for row, index in enumerate(map(sampled.lowered.parameter, chain.tape.trainable_params)):
        if not (most := max_occurrences(program.body, index)):
            continue
        running, weight = (
            running_count(program.body, [index]),
            _weight(program, values, index, scheme),
        )
        for k, order in enumerate((2, 4)):
            if (key := (running, most, order)) not in known:
                known[key] = series(
                    schedule(scheme, most), running, loops, odds, rounds, order - 1, most
                )
            roots[k, row] = moment(known[key], order, largest, weight) ** (1 / order)
    if not np.isfinite(roots).all():
        raise NoBound("the series diverges: the distribution falls faster than the loops end")
    # An argument's gradient is a sum over its gates, so Minkowski's inequality applies.
    second, fourth = (roots @ np.abs(chain.matrix)).max(axis=1)
    return Bounds(float(second**2), float(fourth**4), odds, rounds)


def _largest(sampled: Sampled) -> float:
    result = 0.0
    for k, mp in enumerate(sampled.processes):
        largest = sum(part.largest for x in sampled.settings for part in x.parts.get(k, ()))
        result = max(result, 4 * largest**2 if isinstance(mp, VarianceMP) else largest)
    if result == inf:
        raise NoBound("a result has no largest value; count with qw.Counter(limit)")
    return result


def _weight(program: Program, values: Sequence[float], index: int, scheme: Scheme) -> float:
    return max(
        perturbation(s, scheme, len(program.qubits), True).size
        * abs(evaluate(derivative(s.angle, index), values))
        for s in walk(program.body)
        if isinstance(s, Gate) and s.angle is not None and occurs(s, index)
    )


def _premise(
    program: Program, lasting: Sequence[Sequence[float]], scheme: Scheme
) -> tuple[float, int]:
    """Of the pairs (epsilon, N) that hold for all loops, about the best."""
    if not program.loops:
        return 0.0, 1

    def worst(n: int) -> float:
        return max(
            0.0 if x.max_rounds is not None and n > x.max_rounds else _odds(odds, n)
            for x, odds in zip(program.loops, lasting, strict=True)
        )

    longest = max(map(len, lasting))
    candidates = {*np.geomspace(1, longest, 16).round().astype(int).tolist()}
    candidates |= {x.max_rounds + 1 for x in program.loops if x.max_rounds is not None}
    # The series divides by epsilon, and any larger epsilon is as true.
    pairs = [(max(worst(n), least), n) for n in sorted(candidates) for least in (0.05, 0.2)]
    if not (pairs := [pair for pair in dict.fromkeys(pairs) if pair[0] < 1 - 1e-10]):
        raise NoBound(
            f"from some state a loop is sure to last {longest} rounds, and perhaps for ever, while "
            "the bounds need every loop to end from every state"
        )
    when, loops = Schedule.paper(scheme.s), loop_count(program.body)
    return min(pairs, key=lambda pair: series(when, 1, loops, pair[0], pair[1], 1))


def _odds(odds: Sequence[float], n: int) -> float:
    return odds[n - 1] if n <= len(odds) else odds[-1] ** (n // len(odds))
