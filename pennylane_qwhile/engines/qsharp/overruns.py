"""Shots that are too long for the compiled simulator, which gives up after 10**7 instructions.

A shot counts its instructions, generously, and stops in time. Running it afresh would favour short
shots. So its replacement is drawn, by rejection, from the interpreter's shots that overrun too.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...language import (
    Assign,
    Block,
    Const,
    Discard,
    Entry,
    Expr,
    FreshNames,
    Gate,
    If,
    Measure,
    Op,
    Param,
    Program,
    Statement,
    While,
    op,
    reads,
    terms,
    walk,
)
from ..job import Job
from .interpreted import Interpreted
from .worker import Tally, has_failure

MAX_INSTRUCTIONS = 10**7
OVERRUN = 2**31  # a status beyond every position

_LIGHT = 200  # a lighter branch counts whether or not it runs
_INSTRUCTIONS = {"**": 1000, "log": 500, "exp": 500, "%": 35, "floor": 35, "min": 25}


def stopping(program: Program) -> Program:
    """The program of `with_status`, ending a shot as an `OVERRUN` before it is cut off."""
    return _metered(program, (Assign(program.outputs[0], Const(OVERRUN)), Discard()))


def flagging(program: Program) -> Program:
    """The program of `with_status`, with a last output: whether `stopping` would stop the shot."""
    flag = FreshNames(program.variables).variable("overrun")
    flagged = _metered(program, (Assign(flag, Const(1)),))
    return replace(flagged, outputs=(*program.outputs, flag))


def replacements(route: Interpreted, job: Job, rng: np.random.Generator) -> Tally:
    """The job's number of overrunning shots of a `flagging` program, or one that stops the job."""
    found: Tally = Counter()
    attempts = job.shots
    while found.total() < job.shots:
        tally = route.sample(replace(job, shots=attempts, seed=int(rng.integers(2**63))))
        if has_failure(tally):
            return Counter({row[:-1]: count for row, count in tally.items()})
        found.update({row[:-1]: count for row, count in tally.items() if row[-1]})
        attempts *= 2
    kept = rng.multivariate_hypergeometric(list(found.values()), job.shots)
    return Counter({row: int(count) for row, count in zip(found, kept, strict=True) if count})


def _metered(program: Program, on_overrun: Block) -> Program:
    spent = FreshNames(program.variables).variable("spent", real=True)
    # Between two checks no statement runs more than twice.
    budget = MAX_INSTRUCTIONS - 2 * sum(map(_own_weight, walk(program.body)))
    check = If(op(">", spent, float(budget)), on_overrun)

    def charge(weight: int) -> Statement:
        return Assign(spent, spent + float(weight))

    def branch(block: Block) -> Block:
        weight = _weight(block)
        return (charge(weight), *inside(block)) if weight > _LIGHT else tuple(inside(block))

    def inside(block: Block) -> Iterator[Statement]:
        for s in block:
            if isinstance(s, If):
                s = If(s.condition, branch(s.then), branch(s.otherwise))
            elif isinstance(s, While):
                weight = _weight((s, check, charge(1), *s.body))
                body = (charge(weight), check, *inside(s.body))
                s = replace(s, guard=tuple(inside(s.guard)), body=body)
            yield s

    return replace(program, body=tuple(inside(program.body)))


def _weight(block: Block) -> int:
    """The instructions of one pass, without the rounds and branches that count for themselves."""
    total = sum(map(_own_weight, block))
    for s in block:
        if isinstance(s, If):
            total += max(w if w <= _LIGHT else 0 for w in map(_weight, (s.then, s.otherwise)))
        elif isinstance(s, While):
            total += _weight(s.guard)
    return total


def _own_weight(s: Statement) -> int:
    if isinstance(s, Gate | Measure):
        return 14 * (len(s.qubits) if isinstance(s, Measure) else 1)
    return (16 if isinstance(s, While) else 8) + sum(_cost(x) for e in reads(s) for x in terms(e))


def _cost(term: Expr) -> int:
    if isinstance(term, Op):
        return _INSTRUCTIONS.get(term.name, 7)
    return 9 if isinstance(term, Param | Entry) else 2
