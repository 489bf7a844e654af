"""The one pool of local processes, for `max_workers` and for qdk.

A worker is a plain subprocess that runs `worker.py`, never the user's script. The pools built on
`multiprocessing`, loky's too, can't start inside a daemonic process such as a Dask worker, and
can't stop one caller's tasks while another's go on.
"""

from __future__ import annotations

import os
import pickle
import sys
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from queue import Empty, LifoQueue, SimpleQueue
from subprocess import PIPE
from typing import Any, TypeVar

import psutil

from . import worker as script

T = TypeVar("T")

PATIENCE = 0.25  # seconds. On Windows, Ctrl-C does not end a wait that has no timeout.
_GRACE = 5.0  # seconds for a process to end, once its pipes have closed
_KEPT_BYTES = 2**16  # of a worker's standard error: enough for an error with its backtrace
_SHOWN_LINES = 20
_KILLED = -9  # the exit code after SIGKILL, which is what a system sends when memory runs out


class WorkerDied(RuntimeError):
    """A process ended without an answer.

    Attributes:
        code: Its exit code, or minus the number of the signal that ended it.
        output: The end of what it wrote to its standard error.
        was_ready: Whether it had got as far as taking tasks.
    """

    def __init__(self, code: int, output: str, was_ready: bool) -> None:
        super().__init__(code, output, was_ready)
        self.code, self.output, self.was_ready = code, output, was_ready

    def __str__(self) -> str:
        if self.was_ready:
            text = f"A worker process died (exit code {self.code}), and so did its replacement."
        else:
            text = (
                f"A worker process could not start (exit code {self.code}). Check that "
                f"{sys.executable} runs with this process's environment variables."
            )
        if self.code == _KILLED:
            text += " It was killed. If memory ran out, use fewer qubits or fewer workers."
        last = "\n".join(self.output.splitlines()[-_SHOWN_LINES:])
        return f"{text} Its last output was:\n{last}" if last else text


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
        self.stopped, self._is_ready, self._output = False, False, b""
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
                    self._start(environment)
                future.set_result(self._call(task))
            except BaseException as error:
                future.set_exception(error)
        if self.process.done():
            process = self.process.result()
            process.wait()  # leaves no zombie
            process.stdout.close()
            with suppress(OSError):  # a request may still be in its buffer
                process.stdin.close()

    def _start(self, environment: Mapping[str, str]) -> None:
        command = [sys.executable or "", "-P", script.__file__]
        try:
            process = psutil.Popen(command, stdin=PIPE, stdout=PIPE, stderr=PIPE, env=environment)
        except OSError as error:
            error.add_note(f"A worker process could not start with Python at {sys.executable!r}.")
            raise
        self._listener = threading.Thread(target=self._listen, args=(process,), daemon=True)
        self._listener.start()
        self.process.set_result(process)
        for line in process.stdout:
            if line.endswith(script.READY):
                self._is_ready = True
                return
        raise self._death()

    def _listen(self, process: psutil.Popen) -> None:
        """Keep the end of the standard error. Unread, it would fill its pipe and block."""
        with process.stderr as pipe:
            while chunk := os.read(pipe.fileno(), _KEPT_BYTES):
                self._output = (self._output + chunk)[-_KEPT_BYTES:]

    def _call(self, task: Callable[[], Any]) -> Any:
        process, request = self.process.result(), (sys.path, pickle.dumps(task))
        try:
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            answer = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise self._death() from None
        result, error = pickle.loads(answer)
        if error is not None:
            raise error
        return result

    def _death(self) -> WorkerDied:
        process = self.process.result()
        with suppress(psutil.TimeoutExpired):
            process.wait(_GRACE)
        self.stop()
        self._listener.join(_GRACE)
        output = self._output.decode(errors="replace").strip()
        return WorkerDied(int(process.wait() or 0), output, self._is_ready)


def _kill(process: psutil.Popen) -> None:
    """End the process, and those that it has started."""
    with suppress(psutil.NoSuchProcess):
        for member in [process, *process.children(recursive=True)]:
            member.kill()
