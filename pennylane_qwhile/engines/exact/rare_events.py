"""Whether rare events mix the fixed points of an endless loop, too slowly for rounding to show.

A code that corrects one fault still fails in the end, at a rate of p² a round. At p = 1e-7 that is
below the rounding of a round, and both logical states pass for fixed points. Which fixed points
there are depends on which events can occur, and not on how often. So the steady state is put
through the same loop with its rare events made common, and then through the loop itself again. If
that changes a result, they do mix.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ... import language as L
from .tolerances import IMPOSSIBLE, ROUND_ERROR

_RARE, _COMMON = 0.01, 0.1  # probabilities; a dozen common events together still show
_NEAR_ROUNDING = 100 * ROUND_ERROR  # a probability of which rounding leaves two digits at most


def has_events_near_rounding(program: L.Program, values: L.ParameterValues) -> bool:
    """Whether an endless loop has a channel, a draw or an angle that rounding could hide alone."""
    statements = L.walk(loop for loop in program.loops if loop.endless)
    probabilities = (p for s in statements for p in _probabilities(s, values))
    return any(IMPOSSIBLE < p < _NEAR_ROUNDING for p in probabilities)


def with_rare_events_tried(
    program: L.Program, values: L.ParameterValues, computed: bool
) -> L.Program | None:
    """Follow each endless loop by a copy whose rare events are common, and by itself again.

    Returns None if no event is rare. With `computed`, any probability that a shot computes counts
    as perhaps rare.
    """

    def rule(s: L.Statement) -> L.Block:
        if not (isinstance(s, L.While) and s.endless):
            return (s,)
        common = replace(s, body=L.rewrite(s.body, partial(_made_common, values, computed)))
        return (s,) if common == s else (s, common, s)

    tried = program.rewritten(rule)
    return None if tried == program else tried


def _probabilities(s: L.Statement, values: L.ParameterValues) -> list[float]:
    """About how probable each event of a statement is, of those that no shot computes.

    A rotation's event is to turn the state away from where a multiple of pi would take it.
    """
    if isinstance(s, L.Measure):
        return [abs(x.array).max() ** 2 for x in s.operators or ()]
    if isinstance(s, L.Choose):
        return [float(L.evaluate(p, values)) for p in s.probabilities if L.is_fixed(p)]
    if isinstance(s, L.Gate) and s.angle and L.is_fixed(s.angle):
        return [np.sin(L.evaluate(s.angle, values)) ** 2 / 4]
    return []


def _is_rare(probability: float) -> bool:
    return IMPOSSIBLE < probability < _RARE


def _made_common(values: L.ParameterValues, computed: bool, s: L.Statement) -> L.Block:
    probabilities = _probabilities(s, values)
    if isinstance(s, L.Choose) and not all(map(L.is_fixed, s.probabilities)):
        may_be_rare = computed
    else:
        may_be_rare = any(map(_is_rare, probabilities))
    if not may_be_rare:
        return (s,)
    if isinstance(s, L.Measure) and s.operators:
        pairs = zip(s.operators, probabilities, strict=True)
        kraus = [x.array * np.sqrt(_COMMON / p if _is_rare(p) else 1) for x, p in pairs]
        effects, basis = np.linalg.eigh(sum(k.conj().T @ k for k in kraus))
        completing = (basis / np.sqrt(effects)) @ basis.conj().T
        return (L.Measure(s.var, s.qubits, tuple(L.Matrix(k @ completing) for k in kraus)),)
    if isinstance(s, L.Choose):
        raised = [
            L.op("if", L.op(">", p, IMPOSSIBLE), L.op("max", p, _COMMON), p)
            for p in s.probabilities
        ]
        return (replace(s, probabilities=tuple(p / L.total(raised) for p in raised)),)
    assert isinstance(s, L.Gate) and s.angle
    angle = float(L.evaluate(s.angle, values))
    whole = np.pi * round(angle / np.pi)
    wider = whole + np.sign(angle - whole) * 2 * np.sqrt(_COMMON)
    return (replace(s, angle=L.Const(float(wider))),)
