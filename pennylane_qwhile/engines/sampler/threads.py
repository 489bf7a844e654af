"""Threads for one job. An idle one takes over waiting shots, or else a share of a heavy gate.

The calling thread only waits, so it hears Ctrl-C. No thread outlives the job, which keeps a later
fork safe.
"""

import threading
from concurrent.futures import ThreadPoolExecutor, wait

from ..job import Outcomes
from . import entry
from .layout import AMPLITUDE_BYTES, Status, address
from .walker import NEVER, Tally, Walker

# Work, in about processor cycles.
SLICE = 1_000_000  # the least between two looks at the other threads
LONGEST_SLICE = 100 * SLICE
HEAVY = 1_000_000  # a gate that repays waking another thread


class ThreadPool:
    """`threads` threads, of which at most `walkers` hold state vectors at one time."""

    def __init__(self, first: Walker, threads: int, walkers: int) -> None:
        self._first, self._bound = first, first.bound
        self._pool = ThreadPoolExecutor(threads, "qwhile-sampler")
        self._lock, self._finished = threading.Lock(), threading.Event()
        self._threads, self._max_walkers, self._walking, self._helping = threads, walkers, 1, 0
        self._tally = Tally(len(first.bound.assembly.outputs))
        self._error: BaseException | None = None

    def run(self) -> Outcomes:
        """Finish the first walker's shots."""
        try:
            self._pool.submit(self._work, self._first)
            # On Windows, Ctrl-C does not end a wait that has no timeout.
            while not self._finished.wait(0.25):
                pass
        finally:
            self._finished.set()
            self._bound.halt[0] = 1
            self._pool.shutdown()
        if self._error is not None:
            raise self._error
        return self._tally.total()

    def _work(self, walker: Walker) -> None:
        try:
            try:
                self._walk(walker)
            finally:
                walker.release()  # a notebook keeps an error's traceback, and with it the walker
            outcomes = walker.tally.total()
            with self._lock:
                self._tally.add(outcomes)
                self._walking -= 1
                if not self._walking:
                    self._finished.set()
        except BaseException as error:
            if not self._finished.is_set():  # after a halt, passes break off and cause errors
                self._error = error
            self._finished.set()

    def _walk(self, walker: Walker) -> None:
        while not self._bound.halt[0]:
            self._offer_shots(walker)
            # Slices grow, since each one ends in a wait for Python's global lock.
            work = min(SLICE + walker.work // 32, LONGEST_SLICE)
            status = walker.advance(work, HEAVY if self._idle() else NEVER)
            if status == Status.DONE:
                return
            if status == Status.HEAVY_GATE:
                self._share_gate(walker)

    def _idle(self) -> int:
        return self._threads - self._walking - self._helping

    def _offer_shots(self, walker: Walker) -> None:
        with self._lock:
            if self._idle() and self._walking < self._max_walkers and (other := walker.divide()):
                self._walking += 1
                self._pool.submit(self._work, other)

    def _share_gate(self, walker: Walker) -> None:
        operator, state, free = walker.take_gate()
        with self._lock:
            helpers = self._idle()
            self._helping += helpers
        # More shares than threads, so that one that wakes late holds up nobody.
        starts, free = _cut(state, free, 4 * (helpers + 1))
        shares = iter(starts)

        def work() -> None:
            scratch = self._bound.scratch()
            for start in shares:
                entry.apply(operator, start, free, address(scratch), address(self._bound.halt))

        futures = []
        try:
            for _ in range(helpers):
                futures.append(self._pool.submit(work))
            work()
        finally:
            wait(futures)  # they write to the walker's memory, which must outlive them
        for future in futures:
            future.result()
        with self._lock:
            self._helping -= helpers


def _cut(state: int, free: int, wanted: int) -> tuple[list[int], int]:
    """Fix the highest free qubits: where each share starts, and the qubits that stay free."""
    starts = [state]
    while free and len(starts) < wanted:
        highest = 1 << (free.bit_length() - 1)
        free -= highest
        starts += [start + highest * AMPLITUDE_BYTES for start in starts]
    return starts, free
