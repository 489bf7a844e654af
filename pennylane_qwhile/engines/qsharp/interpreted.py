"""The route through Q#'s interpreter, which runs every program."""

from __future__ import annotations

from collections import Counter
from functools import cached_property, lru_cache

from ...compiler.dilation import nearest_unitary
from ...compiler.fusion import fuse
from ...compiler.lowering import for_sparse, lower
from ...compiler.status import hoist, with_status
from ...formats.qsharp.library import with_library
from ...formats.qsharp.operation import Operation
from ...formats.qsharp.syntax import group
from ...language import Program
from ..job import Job
from ..resources import free_memory
from . import costs, pool
from .batches import MAX_PLANS, inputs, seeded
from .worker import Tally, has_failure

_SAMPLE = """\
operation Sample({signature}) : {row}[] {{
    mutable rows = [];
    for _ in 1..shots {{
        let row = Shot({arguments});
        set rows += [row];
        let {pattern} = row;
        if status > 0 {{ return rows; }}
    }}
    rows
}}"""
_BATCH_TIME = 10_000  # microseconds
_TIME_PER_WORKER = 100_000  # less does not repay a second process
_WIDE = 22  # qubits; a dense state on more takes gigabytes


class Interpreted:
    """A program that went through `with_status` and `lower`, ready for the interpreter."""

    def __init__(self, program: Program) -> None:
        program, self._hoisted = hoist(program)
        self._operation = Operation(program, "packed")
        self._shot_time = costs.interpreted_shot(program)

    @cached_property
    def source(self) -> str:
        """The Q#, whose `Sample` runs shots until one stops the job."""
        operation = self._operation
        signature = {"shots": "Int"} | operation.arguments
        sampler = _SAMPLE.format(
            signature=", ".join(f"{name} : {kind}" for name, kind in signature.items()),
            row=operation.result_type,
            arguments=", ".join(operation.arguments),
            pattern=group(["status", *"_" * (len(operation.outputs) - 1)]),
        )
        return with_library(operation.declaration("Shot"), sampler)

    def time(self, job: Job) -> float:
        """An estimate for one core, in microseconds."""
        return job.shots * self._shot_time

    def arguments(self, job: Job) -> list[list]:
        """What `Shot` takes."""
        gates = self._operation.matrix_gates
        given = {
            "values": lambda: inputs(job, self._hoisted),
            "table": lambda: [float(x) for x in job.table],
            "matrices": lambda: [nearest_unitary(g.unitary(job.values)).tolist() for g in gates],
        }
        return [given[name]() for name in self._operation.arguments]

    def sample(self, job: Job) -> Tally:
        """Run the job, up to the first batch in which a shot stops it."""
        arguments, batches = self.arguments(job), seeded(job, self._batch_sizes(job))
        memory = free_memory() if len(job.program.qubits) > _WIDE else None
        wanted = 1 if memory else min(len(batches), int(self.time(job) // _TIME_PER_WORKER))
        tally: Tally = Counter()
        with pool.team(wanted) as workers:
            # Consecutive shares, read in order: the outcome does not depend on their number.
            for k, worker in enumerate(workers):
                start, stop = (len(batches) * i // len(workers) for i in (k, k + 1))
                worker.send("interpret", self.source, arguments, batches[start:stop], memory)
            for worker in workers:
                tally.update(worker.receive())
                if has_failure(tally):
                    break
        return tally

    def _batch_sizes(self, job: Job) -> list[int]:
        """Short, so that workers share evenly, but long beside the passing of the arguments."""
        numbers = len(job.table) + sum(g.operator.array.size for g in self._operation.matrix_gates)
        size = max(1, int((_BATCH_TIME + 20 * numbers) / self._shot_time))
        return [min(size, job.shots - start) for start in range(0, job.shots, size)]


@lru_cache(maxsize=MAX_PLANS)
def plan(program: Program, tuned: bool) -> Interpreted:
    """The route for this structure: with its gates as they stand, or `tuned` for speed."""
    program = lower(with_status(program))
    return Interpreted(fuse(for_sparse(program)) if tuned else program)
