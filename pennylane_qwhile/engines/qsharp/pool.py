"""Worker processes for qdk.

In the caller's process qdk would be tied to one thread, hold the interpreter lock against Ctrl-C,
lose its own threads at a fork, and print its panics. A process of its own has none of these
faults, and gives its memory back when it ends. It runs `worker.py`, never the user's script.
"""

from __future__ import annotations

import atexit
import multiprocessing
import os
import pickle
import re
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import IO, Any, cast

from ..resources import cores

_PATIENCE = 0.1  # seconds. On Windows, Ctrl-C does not end a wait that has no timeout.


class Worker:
    """One process. Its pipes have no buffers, so a forked child can close its copies safely."""

    def __init__(self) -> None:
        self.ready = True  # no answer is due, and no error has left qubits in use
        self._greeting = pickle.dumps(sys.path)
        self._inbox: SimpleQueue[bytearray | None] = SimpleQueue()
        started: Future[subprocess.Popen] = Future()
        self._listener = threading.Thread(target=self._listen, args=(started,), daemon=True)
        self._listener.start()
        self.process = started.result()
        self._requests = cast(IO[bytes], self.process.stdin)
        self._answers = cast(IO[bytes], self.process.stdout)

    def send(self, method: str, *arguments: Any) -> None:
        """Call a method of `worker.Simulators`."""
        self.ready = False
        rest = memoryview(self._greeting + pickle.dumps((method, arguments)))
        self._greeting = b""
        with suppress(OSError):  # the process has ended, as `receive` will tell
            while rest:
                rest = rest[self._requests.write(rest) :]

    def receive(self) -> Any:
        """Wait for the result of the call."""
        while True:
            with suppress(Empty):
                payload = self._inbox.get(timeout=_PATIENCE)
                break
        if payload is None:
            raise _death(self.process.wait())
        result, error = pickle.loads(payload)
        if error is not None:
            raise _explained(error)
        self.ready = True
        return result

    def _listen(self, started: Future[subprocess.Popen]) -> None:
        """The process starts here, because on Linux it ends with the thread that started it."""
        try:
            process = _start()
        except Exception as error:
            started.set_exception(error)
            return
        started.set_result(process)
        answers = cast(IO[bytes], process.stdout)
        with suppress(EOFError, OSError, ValueError):
            while True:
                self._inbox.put(_read(answers, int.from_bytes(_read(answers, 8), "big")))
        self._inbox.put(None)

    def stop(self) -> None:
        """End the process at once."""
        self.process.kill()
        self.process.wait()
        self._listener.join(timeout=1)
        self.disown()

    def disown(self) -> None:
        """Close the pipes."""
        self.process.poll()  # in a forked child this marks it as ended, which averts a warning
        self._requests.close()
        self._answers.close()


def _start() -> subprocess.Popen:
    return subprocess.Popen(
        [sys.executable, "-P", str(Path(__file__).with_name("worker.py"))],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        bufsize=0,
        env={"RAYON_NUM_THREADS": str(_cores_per_job()), **os.environ},
    )


def _read(pipe: IO[bytes], size: int) -> bytearray:
    data = bytearray()
    while len(data) < size:
        if not (piece := pipe.read(min(size - len(data), 2**20))):
            raise EOFError
        data += piece
    return data


def _death(code: int) -> Exception:
    if code == -signal.SIGABRT:  # how Rust ends when it is refused memory
        return MemoryError(
            "The Q# simulator ran out of memory. Keep fewer qubits in superposition at a time."
        )
    return RuntimeError(
        f"The Q# simulator stopped with exit code {code}. If memory ran out, use fewer qubits."
    )


def _explained(error: str) -> Exception:
    """The cause of one of qdk's errors, without the trace through generated code."""
    match = re.search(r"`-> (.*)", error)
    cause = match[1] if match else error.splitlines()[0]
    return RuntimeError(
        f"The Q# simulator could not run this program ({cause}). The device qwhile.qubit does not "
        "depend on it."
    )


def _cores_per_job() -> int:
    """In one of several worker processes, the other cores are taken."""
    return cores() if multiprocessing.parent_process() is None else 1


class _Pool:
    """At most one worker for each core, started on demand and kept for the next job."""

    def __init__(self) -> None:
        self.workers: set[Worker] = set()
        self.turns = threading.Semaphore(cores())
        self._idle: list[Worker] = []

    @contextmanager
    def borrowed(self) -> Iterator[Worker]:
        worker = self._take()
        try:
            yield worker
        finally:
            if worker.ready:
                self._idle.append(worker)
            else:
                self._retire(worker)

    def _take(self) -> Worker:
        while True:
            try:
                worker = self._idle.pop()
            except IndexError:
                worker = Worker()
                self.workers.add(worker)
                return worker
            if worker.process.poll() is None:
                return worker
            self._retire(worker)

    def _retire(self, worker: Worker) -> None:
        worker.stop()
        self.workers.discard(worker)


_pool = _Pool()


@contextmanager
def team(wanted: int) -> Iterator[list[Worker]]:
    """One worker, and up to `wanted` if they are free. Those still busy at the end are stopped."""
    pool, workers = _pool, []
    with ExitStack() as stack:
        while not pool.turns.acquire(timeout=_PATIENCE):
            pass
        while True:
            stack.callback(pool.turns.release)
            workers.append(stack.enter_context(pool.borrowed()))
            if len(workers) >= min(wanted, _cores_per_job()) or not pool.turns.acquire(False):
                break
        yield workers


def ask(method: str, *arguments: Any) -> Any:
    """Call a method of `worker.Simulators` in a worker, and wait for the result."""
    with team(1) as [worker]:
        worker.send(method, *arguments)
        return worker.receive()


@atexit.register
def stop_all() -> None:
    """End all workers. Later jobs start new ones."""
    for worker in list(_pool.workers):
        worker.stop()


def _start_afresh() -> None:
    """Leave the parent's workers to the parent."""
    global _pool
    for worker in _pool.workers:
        worker.disown()
    _pool = _Pool()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)
