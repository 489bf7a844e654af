"""What each measurement process reads from a shot."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
from pennylane.measurements import (
    CountsMP,
    ExpectationMP,
    ProbabilityMP,
    SampleMP,
    VarianceMP,
)

from ..frontend.lowering import Lowered
from ..frontend.values import as_values
from ..language import Const, Expr, Op, Var
from .observables import Factor, Term, basis_of, computational, terms, whole
from .processes import joint_level
from .settings import Part, Shots, compatible

BUILT_IN = (ExpectationMP, VarianceMP, ProbabilityMP, SampleMP, CountsMP)


def parts(mp: Any, lowered: Lowered) -> list[Part]:
    """The parts of a process. Only an expectation value can have more than one."""
    if mp.mv is not None:
        return [_of_values(mp, [lowered.expression(x.reading) for x in as_values(mp.mv)])]
    if mp.obs is not None and isinstance(mp, BUILT_IN) and not isinstance(mp, ProbabilityMP):
        found = terms(mp.obs, lowered) or [Term(0, ())]
        if isinstance(mp, ExpectationMP):
            return [_of_terms([term], lowered) for term in found]
        if not compatible(basis for term in found for basis in term.bases):
            found = [whole(mp.obs, lowered)]
        return [_of_terms(found, lowered)]
    wires = list(mp.wires or lowered.wires)
    qubits = lowered.qubits(wires)
    bases = computational(qubits) if mp.obs is None else basis_of(mp.obs, lowered)
    if isinstance(mp, BUILT_IN) and mp._eigvals is not None:
        return [_of_terms([Term(1, (Factor(qubits, bases, np.real(mp._eigvals)),))], lowered)]
    if isinstance(mp, ProbabilityMP):
        return [Part(bases, (), lambda shots: shots.level(qubits), f"the bits of {wires}")]
    return [Part(bases, (), lambda shots: shots.bits(qubits), f"the bits of {wires}")]


def _of_values(mp: Any, exprs: Sequence[Expr]) -> Part:
    text = ", ".join(map(_formula, exprs))
    if isinstance(mp, ProbabilityMP):
        index = joint_level(mp, exprs)[0]
        return Part((), (index,), lambda shots: shots.value(index).astype(np.int64), text)
    if isinstance(mp.mv, Sequence):
        return Part((), tuple(exprs), lambda s: np.stack(list(map(s.value, exprs)), axis=1), text)
    largest = max(map(abs, as_values(mp.mv)[0].bounds))
    return Part((), tuple(exprs), lambda shots: shots.value(exprs[0]), text, largest)


def _of_terms(found: Sequence[Term], lowered: Lowered) -> Part:
    def function(shots: Shots) -> np.ndarray:
        total = np.zeros(len(shots.rows))
        for coefficient, factors in found:
            values = [f.eigenvalues[shots.level(f.qubits)] for f in factors]
            total += coefficient.real * np.prod(values, axis=0)
        return total

    def factor_text(factor: Factor) -> str:
        listed = ", ".join(f"{x:.12g}" for x in factor.eigenvalues)
        return f" * [{listed}][the bits of {[lowered.wires[q] for q in factor.qubits]}]"

    text = " + ".join(f"{c.real:.12g}" + "".join(map(factor_text, factors)) for c, factors in found)
    largest = sum(abs(c) * prod(abs(f.eigenvalues).max() for f in fs) for c, fs in found)
    return Part(tuple(x for term in found for x in term.bases), (), function, text, largest)


def _formula(expr: Expr) -> str:
    match expr:
        case Const(value):
            return repr(value)
        case Op(name, (left, right)) if name != "min":
            return f"({_formula(left)} {name} {_formula(right)})"
        case Op(name, args):
            return f"{name}({', '.join(map(_formula, args))})"
    assert isinstance(expr, Var)
    return expr.name
