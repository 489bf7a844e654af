"""The errors for what stops a run. Source lines come from the job, as cached code is shared."""

from __future__ import annotations

from itertools import islice
from math import isfinite

from ... import language as L
from ..job import Job, endless
from .layout import Code


def at_instruction(job: Job, position: int, code: int, operand: float) -> Exception:
    """The error for a faulty instruction of the statement with this position in `walk`."""
    if code == Code.ENTRY:
        return IndexError(
            f"The program reads entry {operand:g} of a table of {job.table.size} entries."
        )
    statement = next(islice(L.walk(job.program.body), position, None))
    if isinstance(statement, L.While):
        return endless(statement, job.iteration_limit)
    if isinstance(statement, L.Fail):
        return ValueError(statement.message)
    assert isinstance(statement, L.Choose)
    return ValueError(
        f"The probabilities of the random choice of `{statement.var.name}` must lie between 0 and "
        "1 and add up to 1, but a shot met some that don't."
    )


def bad_angle(job: Job) -> ValueError:
    """The error for the first angle that is not finite."""
    gates = (s for s in L.walk(job.program.body) if isinstance(s, L.Gate))
    angles = ((gate, L.evaluate(gate.angle, job.values)) for gate in gates if gate.angle)
    gate, angle = next(x for x in angles if not isfinite(x[1]))
    culprit = gate.where or f"a gate `{gate.name}`"
    return ValueError(f"The angle of {culprit} is {angle}; it must be a finite number.")


def bad_state() -> ValueError:
    """The error for a measurement that has no probabilities."""
    return ValueError(
        "The state's norm has become zero or not finite, so a gate is not unitary. Check the "
        "matrices that the program applies."
    )
