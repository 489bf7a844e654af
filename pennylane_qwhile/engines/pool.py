"""The one pool of local processes, for `max_workers` and for qdk.

A worker is a plain subprocess that runs this file, never the user's script. The pools built on
`multiprocessing`, loky's too, can't start inside a daemonic process such as a Dask worker, and
can't stop one caller's tasks while another's go on.
"""

from __future__ import annotations

import ctypes
import os
import pickle
import signal
import sys
import threading
import traceback
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from queue import Empty, LifoQueue, SimpleQueue
from subprocess import DEVNULL, PIPE
from typing import Any, TypeVar

import psutil

T = TypeVar("T")

PATIENCE = 0.25  # seconds. On Windows, Ctrl-C does not end a wait that has no timeout.
_PR_SET_PDEATHSIG = 1


class WorkerDied(RuntimeError):
    """A process ended in the middle of a task. The argument is its exit code."""

    def __str__(self) -> str:
        return (
            f"A worker process died (exit code {self.args[0]}), and so did its replacement. If "
            "memory ran out, use fewer qubits or fewer workers."
        )


class Pool:
    """At most `size` processes. They start on demand, end with the pool, and serve any thread."""

    def __init__(self, size: int, environment: Mapping[str, str]) -> None:
        self._size, self._environment = size, environment
        self._start_afresh()

    def _start_afresh(self) -> None:
        self._owner = os.getpid()
        self.workers: weakref.WeakSet[_Worker] = weakref.WeakSet()
        # The worker that was used last comes first, since its caches are warm.
        self._idle: LifoQueue[_Worker | None] = LifoQueue()
        for _ in range(self._size):
            self._idle.put(None)
        weakref.finalize(self, _stop, self.workers, self._owner)

    def map(self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """The result of each picklable task. An error or an interrupt stops the others."""
        if self._owner != os.getpid():  # after a fork, the workers are still the parent's
            self._start_afresh()
        waiting, retried = deque(range(len(tasks))), set()
        running: dict[Future[T], tuple[int, _Worker]] = {}
        results: dict[int, T] = {}
        try:
            while waiting or running:
                while waiting and (worker := self._borrow(block=not running)):
                    running[future := Future[T]()] = waiting[0], worker
                    worker.requests.put((tasks[waiting.popleft()], future))
                for future in wait(running, PATIENCE, FIRST_COMPLETED).done:
                    index, worker = running.pop(future)
                    self._idle.put(worker)
                    if isinstance(future.exception(), WorkerDied) and index not in retried:
                        retried.add(index)
                        waiting.append(index)
                    else:
                        results[index] = future.result()
        finally:
            for _, worker in running.values():
                worker.stop()  # the only way to end a task that has started
                self._idle.put(worker)
        return [results[index] for index in range(len(tasks))]

    def close(self) -> None:
        """End the processes now. Later tasks start new ones."""
        _stop(self.workers, self._owner)

    def _borrow(self, block: bool) -> _Worker | None:
        try:
            worker = self._idle.get(block, PATIENCE)
        except Empty:
            return None
        if worker is None or worker.stopped:
            self.workers.add(worker := _Worker({**self._environment, **os.environ}))
        return worker


def _stop(workers: Iterable[_Worker], owner: int) -> None:
    if os.getpid() == owner:
        for worker in list(workers):
            worker.stop()


class _Worker:
    """A process, and the thread that talks to it."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        self.stopped = False
        self.requests: SimpleQueue[tuple[Callable[[], Any], Future] | None] = SimpleQueue()
        self.process: Future[psutil.Popen] = Future()
        threading.Thread(target=self._talk, args=(environment,), daemon=True).start()

    def stop(self) -> None:
        self.stopped = True
        self.process.add_done_callback(lambda started: _kill(started.result()))
        self.requests.put(None)

    def _talk(self, environment: Mapping[str, str]) -> None:
        while request := self.requests.get():
            task, future = request
            try:
                if not self.process.done():
                    # It starts here, because on Linux it ends with the thread that started it.
                    self.process.set_result(_start(environment))
                future.set_result(self._call(task))
            except BaseException as error:
                future.set_exception(error)
        if self.process.done():
            with suppress(OSError):
                self.process.result().communicate()  # closes the pipes, and leaves no zombie

    def _call(self, task: Callable[[], Any]) -> Any:
        process = self.process.result()
        try:
            pickle.dump((sys.path, pickle.dumps(task)), process.stdin)
            process.stdin.flush()
            result, error = pickle.loads(pickle.load(process.stdout))
        except (OSError, EOFError, pickle.UnpicklingError):
            code = process.wait()
            self.stop()
            raise WorkerDied(int(code or 0)) from None
        if error is not None:
            raise error
        return result


def _start(environment: Mapping[str, str]) -> psutil.Popen:
    command = [sys.executable, "-P", __file__]
    return psutil.Popen(command, stdin=PIPE, stdout=PIPE, stderr=DEVNULL, env=environment)


def _kill(process: psutil.Popen) -> None:
    """End the process, and those that it has started."""
    with suppress(psutil.NoSuchProcess):
        for member in [process, *process.children(recursive=True)]:
            member.kill()


def _serve() -> None:
    """Run tasks until the input ends, and answer each with its result and its error."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    if sys.platform == "linux":  # elsewhere a killed parent is noticed when the task ends
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a task prints must not pass for an answer
    while True:
        sys.path[:], task = pickle.load(sys.stdin.buffer)
        try:
            answer = pickle.dumps((pickle.loads(task)(), None))
        except Exception as error:
            error.add_note(f"In a worker process:\n{traceback.format_exc()}")
            answer = pickle.dumps((None, error))
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    _serve()
