"""Run a job by one of the Q# engine's routes."""

from __future__ import annotations

import pytest

from pennylane_qwhile.engines import qsharp
from pennylane_qwhile.engines.job import Job, Outcomes
from pennylane_qwhile.engines.qsharp import compiled, interpreted

every_route = pytest.mark.parametrize("route", ["plain", "tuned", "compiled"])


def run_on(route: str, job: Job) -> Outcomes:
    """Force the route, so that a fall back to the interpreter can't hide a fault."""
    if route != "compiled":
        return qsharp.run_by(interpreted.plan(job.program, route == "tuned"), job)
    plan = compiled.plan(job.program)
    assert plan is not None and plan.compiles()
    return qsharp.run_by(plan, job)
