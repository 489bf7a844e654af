"""Run batches of jobs here, in local processes, or on a user's executor, with equal results."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Executor, Future, wait
from functools import partial
from itertools import islice
from numbers import Integral
from typing import Any, Self, TypeVar

from .. import ENGINES, load
from ..job import Job, Outcomes, combine
from .pool import PATIENCE, Pool
from .resources import cores

T = TypeVar("T")

_TASKS_PER_WORKER = 4  # evens out tasks of unequal length
_TASKS_PER_EXECUTOR = 64  # an Executor does not tell how many workers it has


class Runner:
    """Runs jobs on one engine. A job's outcomes depend on its seed, never on where it runs.

    `executor` is any `concurrent.futures.Executor`, and stays its owner's to shut down.
    `max_workers` asks for local processes instead, which start on first use and end with the
    runner. Copies share the workers. A pickle keeps `max_workers` but not an `executor`.
    """

    def __init__(
        self, engine: str, executor: Executor | None = None, max_workers: int | None = None
    ) -> None:
        _check_arguments(engine, executor, max_workers)
        self.engine, self.executor = engine, executor
        self.copies, self.integers = ENGINES[engine]
        self.max_workers = None if max_workers is None else int(max_workers)
        self._pool = None
        if self.max_workers:
            threads = max(1, cores() // self.max_workers)  # for qdk, which would take all cores
            self._pool = Pool(self.max_workers, {"RAYON_NUM_THREADS": str(threads)})

    def run(self, jobs: Sequence[Job]) -> list[Outcomes]:
        """The outcomes of each job."""
        shared = self.share(load(self.engine).run, jobs)
        return [parts[0] if len(parts) == 1 else combine(parts) for parts in shared]

    def share(self, function: Callable[..., T], jobs: Sequence[Job]) -> list[list[T]]:
        """For each job, `function(job, part=(i, n), threads=t)` of all its parts."""
        groups = [[partial(function, job, **x) for x in self._cut(job, len(jobs))] for job in jobs]
        results = iter(self.map([task for group in groups for task in group]))
        return [list(islice(results, len(group))) for group in groups]

    def map(self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """The result of each picklable task."""
        if self._pool is not None:
            return self._pool.map(tasks)
        if self.executor is not None:
            return _gather(self.executor, tasks)
        return [task() for task in tasks]

    def close(self) -> None:
        """End the local processes now. A later `run` starts new ones."""
        if self._pool is not None:
            self._pool.close()

    def _cut(self, job: Job, batch: int) -> list[dict[str, Any]]:
        if self._pool is None and self.executor is None:
            return [{"part": (0, 1), "threads": None}]
        wanted = _TASKS_PER_WORKER * self.max_workers if self.max_workers else _TASKS_PER_EXECUTOR
        parts = min(load(self.engine).parts(job), -(-wanted // batch))
        at_once = min(parts * batch, self.max_workers or wanted)
        threads = None if at_once == 1 else max(1, cores() // at_once) if self._pool else 1
        return [{"part": (i, parts), "threads": threads} for i in range(parts)]

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()

    def __reduce__(self) -> tuple[Any, ...]:
        if self.executor is not None:
            warnings.warn(
                "An executor can't be pickled. The unpickled device gives the same results, but "
                "computes them in its own process.",
                stacklevel=2,
            )
        return Runner, (self.engine, None, self.max_workers)


def _check_arguments(engine: str, executor: object, max_workers: Any) -> None:
    if engine not in ENGINES:
        raise ValueError(f"The engine must be {' or '.join(map(repr, ENGINES))}, not {engine!r}.")
    if executor is not None and max_workers is not None:
        raise ValueError(
            "Give either executor or max_workers, not both: an executor has its own workers."
        )
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be an instance of concurrent.futures.Executor, not {executor!r}. For "
            "a Dask client, pass client.get_executor(); for local processes, use max_workers."
        )
    if max_workers is None:
        return
    if isinstance(max_workers, bool) or not isinstance(max_workers, Integral):
        raise TypeError(f"max_workers must be a whole number or None, not {max_workers!r}.")
    if int(max_workers) < 1:
        raise ValueError(f"max_workers must be at least 1, not {max_workers}.")


def _gather(executor: Executor, tasks: Sequence[Callable[[], T]]) -> list[T]:
    """Run the tasks. An error or an interrupt cancels those that are outstanding."""
    futures: list[Future[T]] = []
    try:
        for task in tasks:
            futures.append(executor.submit(task))
        pending = set(futures)
        while pending:
            done, pending = wait(pending, PATIENCE, FIRST_EXCEPTION)
            for future in done:
                future.result()
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()
