"""Run batches of jobs here, in local processes, or on a user's executor, with equal results."""

from __future__ import annotations

import multiprocessing
import os
import signal
import threading
import warnings
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import (
    FIRST_EXCEPTION,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from dataclasses import replace
from functools import partial
from importlib import import_module
from itertools import islice
from multiprocessing.context import SpawnContext, SpawnProcess
from numbers import Integral
from typing import Any, Literal

import numpy as np

from .job import Job, Outcomes, combine
from .resources import cores

Task = Callable[[], Outcomes]

_TASKS_PER_WORKER = 4  # evens out tasks of unequal length
_TASKS_PER_EXECUTOR = 64  # an Executor does not tell how many workers it has


class Runner:
    """Runs jobs on one engine. A job's outcomes depend on its seed, never on where it runs.

    `executor` is any `concurrent.futures.Executor`, and stays its owner's to shut down.
    `max_workers` asks for local processes instead, which start on first use and end with the
    runner. Copies share the workers. A pickle keeps `max_workers` but not an `executor`.
    """

    def __init__(
        self,
        engine: Literal["sampler", "qsharp"],
        executor: Executor | None = None,
        max_workers: int | None = None,
    ) -> None:
        _check_arguments(engine, executor, max_workers)
        self.engine = engine
        self.executor = executor
        self.max_workers = None if max_workers is None else int(max_workers)
        self._pool = _Pool(self.max_workers) if self.max_workers else None

    def run(self, jobs: Sequence[Job]) -> list[Outcomes]:
        """The outcomes of each job."""
        groups = [self._tasks(job, len(jobs)) for job in jobs]
        results = iter(self._execute([task for group in groups for task in group]))
        return [
            next(results) if len(group) == 1 else combine(list(islice(results, len(group))))
            for group in groups
        ]

    def close(self) -> None:
        """End the local processes now. A later `run` starts new ones."""
        if self._pool is not None:
            self._pool.close()

    def _tasks(self, job: Job, batch: int) -> list[Task]:
        if self.engine == "qsharp":
            return [partial(_run, "qsharp", chunk) for chunk in _chunks(job)]
        if self._pool is None and self.executor is None:
            return [partial(_run, "sampler", job)]
        # The sampler's parts add up to the same outcomes however many there are.
        wanted = _TASKS_PER_WORKER * self.max_workers if self.max_workers else _TASKS_PER_EXECUTOR
        parts = min(_engine("sampler").parts(job), -(-wanted // batch))
        at_once = min(parts * batch, self.max_workers or wanted)
        threads = None if at_once == 1 else max(1, cores() // at_once) if self._pool else 1
        return [
            partial(_run, "sampler", job, part=(i, parts), threads=threads) for i in range(parts)
        ]

    def _execute(self, tasks: list[Task]) -> list[Outcomes]:
        if self._pool is not None and tasks:
            return self._pool.run(tasks)
        if self.executor is not None:
            return _gather(self.executor, tasks)
        return [task() for task in tasks]

    def __copy__(self) -> Runner:
        twin = Runner(self.engine, self.executor, self.max_workers)
        twin._pool = self._pool
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Runner:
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
    if engine not in ("sampler", "qsharp"):
        raise ValueError(f"The engine must be 'sampler' or 'qsharp', not {engine!r}.")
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


def _engine(name: str) -> Any:
    return import_module(f"{__package__}.{name}")


def _run(engine: str, job: Job, **options: Any) -> Outcomes:
    return _engine(engine).run(job, **options)


def _chunks(job: Job) -> list[Job]:
    """Cut a Q# job into jobs of nearly equal size with seeds of their own, by the job alone."""
    count = -(-job.shots // _engine("qsharp").chunk_shots(job))
    if count <= 1:
        return [job]
    seeds = np.random.SeedSequence(job.seed).generate_state(count, np.uint64) >> np.uint64(1)
    return [
        replace(job, shots=(job.shots + i) // count, seed=int(seed)) for i, seed in enumerate(seeds)
    ]


def _gather(executor: Executor, tasks: list[Task]) -> list[Outcomes]:
    """Run the tasks. An error or an interrupt cancels those that are outstanding."""
    futures: list[Future[Outcomes]] = []
    try:
        for task in tasks:
            futures.append(executor.submit(task))
        pending = set(futures)
        while pending:
            # On Windows, Ctrl-C does not end a wait that has no timeout.
            done, pending = wait(pending, timeout=0.25, return_when=FIRST_EXCEPTION)
            for future in done:
                future.result()
        return [future.result() for future in futures]
    finally:
        for future in futures:
            future.cancel()


class _Context(SpawnContext):
    """Spawns, as a fork is unsafe beside JAX's threads, and remembers whom, to stop them."""

    def __init__(self) -> None:
        self.processes: list[SpawnProcess] = []

    def Process(self, *args: Any, **kwargs: Any) -> SpawnProcess:  # type: ignore[override]
        self.processes.append(SpawnProcess(*args, **kwargs))
        return self.processes[-1]


class _Pool:
    """Local processes, started on demand and replaced if one dies."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._owner = os.getpid()
        self._turn = threading.Lock()
        self._executor: ProcessPoolExecutor | None = None
        self._stop: Callable[[], Any] = lambda: None

    def run(self, tasks: list[Task]) -> list[Outcomes]:
        if self._owner != os.getpid():  # after a fork, the workers are still the parent's
            self._owner, self._turn, self._executor = os.getpid(), threading.Lock(), None
        # Batches take turns, so that stopping the workers of one can't fail another.
        with self._turn:
            for _ in range(2):
                try:
                    return self._attempt(tasks)
                except BrokenExecutor as error:
                    cause = error
        raise RuntimeError(
            "A worker process died, and so did its replacement. If the script has no "
            "`if __name__ == '__main__':` guard, add one, since every worker imports the script. "
            "If memory ran out, lower max_workers."
        ) from cause

    def _attempt(self, tasks: list[Task]) -> list[Outcomes]:
        if self._executor is None:
            context = _Context()
            self._executor = ProcessPoolExecutor(self._workers, context, _start_worker)
            self._stop = weakref.finalize(self, _stop, self._executor, context, os.getpid())
        try:
            return _gather(self._executor, tasks)
        except BaseException:
            self.close()  # the only way to end the tasks that have started
            raise

    def close(self) -> None:
        self._executor = None
        self._stop()


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _stop(executor: ProcessPoolExecutor, context: _Context, owner: int) -> None:
    if os.getpid() != owner:
        return
    executor.shutdown(wait=False, cancel_futures=True)
    for process in context.processes:
        if process.is_alive():
            process.kill()
