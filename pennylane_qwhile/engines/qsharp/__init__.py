"""The engine that writes a program as Q# and runs it on Microsoft's simulators."""

from __future__ import annotations

import math

import numpy as np

from ...language import Fail, Gate, While, evaluate, walk
from ..job import Job, Outcomes, combine, endless
from . import compiled as compiler
from . import interpreted

__all__ = ["chunk_shots", "run"]

Route = compiler.Compiled | interpreted.Interpreted

_CHUNK_TIME = 3e6  # microseconds: long beside what each chunk takes to start
_SHORT_TIME = 30_000  # no compiled job ends sooner


def run(job: Job, *, compiled: bool = True) -> Outcomes:
    """Run the job by the faster route. `compiled=False` interprets the program as it stands."""
    _check_angles(job)
    return run_by(route(job) if compiled else interpreted.plan(job.program, False), job)


def chunk_shots(job: Job) -> int:
    """The size of the pieces in which workers should share this job."""
    if job.shots <= 1:
        return 1
    time = min(plan.time(job) for plan in _routes(job))
    return max(1, int(job.shots * _CHUNK_TIME / time))


def route(job: Job) -> Route:
    """The faster route, by estimates that read the structure, the shots and the table's length."""
    best = min(_routes(job), key=lambda plan: plan.time(job))
    if isinstance(best, compiler.Compiled) and not best.compiles():
        return interpreted.plan(job.program, True)
    return best


def run_by(plan: Route, job: Job) -> Outcomes:
    """Run the job by this route."""
    tally = plan.sample(job)
    rows = np.array(list(tally), dtype=float).reshape(len(tally), 1 + len(job.program.outputs))
    status, counts = rows[:, 0], np.array(list(tally.values()), dtype=np.int64)
    if (status > 0).any():
        raise _failure(job, int(status[status > 0][0]))
    return combine([Outcomes(rows[status == 0, 1:], counts[status == 0])])


def _routes(job: Job) -> list[Route]:
    general = interpreted.plan(job.program, True)
    special = compiler.plan(job.program) if general.time(job) > _SHORT_TIME else None
    return [general, special] if special else [general]


def _check_angles(job: Job) -> None:
    for gate in walk(job.program.body):
        if isinstance(gate, Gate) and gate.angle is not None:
            angle = evaluate(gate.angle, job.values)
            if not math.isfinite(angle):
                culprit = gate.where or f"a gate `{gate.name}`"
                raise ValueError(f"The angle of {culprit} is {angle}; it must be a finite number.")


def _failure(job: Job, position: int) -> Exception:
    culprit = list(walk(job.program.body))[position - 1]
    if isinstance(culprit, While):
        return endless(culprit, job.iteration_limit)
    if isinstance(culprit, Fail):
        return ValueError(culprit.message)
    return ValueError("The probability of a random choice is not a number. Check its parameters.")
