"""The engine that writes a program as Q# and runs it on Microsoft's simulators."""

from dataclasses import replace
from math import ceil

from ..job import Job, Outcomes, check_angles, combine, from_tally, seeds, stopped
from ..qdk import Stopped
from . import compiled, interpreted

Route = compiled.Compiled | interpreted.Interpreted

_CHUNK_TIME = 3e6  # microseconds: long beside what each chunk takes to start
_SHORT_TIME = 30_000  # no compiled job ends sooner


def run(job: Job, part: tuple[int, int] = (0, 1), threads: int | None = None) -> Outcomes:
    """Run a share of the job's chunks. qdk's worker processes look after the threads."""
    check_angles(job.program, job.values)
    chunks, count = [job], parts(job)
    if count > 1:
        pairs = enumerate(seeds(job.seed, count))
        chunks = [replace(job, shots=(job.shots + i) // count, seed=seed) for i, seed in pairs]
    return combine([run_by(route(chunk), chunk) for chunk in chunks[part[0] :: part[1]]])


def parts(job: Job) -> int:
    """The number of chunks, each with a seed of its own. It depends on the job alone."""
    time = min(plan.time(job) for plan in _routes(job))
    return max(1, min(job.shots, ceil(time / _CHUNK_TIME)))


def route(job: Job) -> Route:
    """The faster route, by estimates that read the structure, the shots and the table's length."""
    best = min(_routes(job), key=lambda plan: plan.time(job))
    if isinstance(best, compiled.Compiled) and not best.compiles():
        return interpreted.plan(job.program, True)
    return best


def run_by(plan: Route, job: Job) -> Outcomes:
    """Run the job by this route."""
    try:
        return from_tally(plan.sample(job), job)
    except Stopped as stop:
        raise stopped(job, stop.args[0]) from None


def _routes(job: Job) -> list[Route]:
    general = interpreted.plan(job.program, True)
    special = compiled.plan(job.program) if general.time(job) > _SHORT_TIME else None
    return [general, special] if special else [general]
