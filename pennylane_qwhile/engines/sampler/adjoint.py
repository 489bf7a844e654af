"""The adjoint method along sampled trajectories.

A trajectory's derivative over its probability is an unbiased estimate of the whole gradient, the
change of the probabilities included. An outcome of probability 0 is never taken, and for a smooth
gate its derivative is 0 too. That is not so for a noise strength, which is left to the estimators.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from hashlib import shake_128
from itertools import accumulate
from struct import unpack
from typing import Any, TypeVar

import numpy as np

from ...language import Discard, walk
from ..flat import Instruction
from ..job import Job, stopped
from ..questions import Question
from . import parts
from .readout import Seeds
from .resources import default_threads
from .tree import Trajectory, Walk

T = TypeVar("T")
Share = tuple[int, int, int]  # the first shot, the number of shots, and a key for random numbers

_WIDE = 18  # from so many qubits on, threads share each pass instead of sharing out the shots


class _Shots:
    """Shots split by systematic sampling: each outcome gets its expected number, rounded at random.

    That is unbiased, with less variance than independent shots have. Only the trajectories that
    reach into a window count.
    """

    def __init__(self, job: Job, window: range, halt: threading.Event) -> None:
        self._job, self._window, self._halt = job, window, halt
        self.iteration_limit: float = job.iteration_limit
        self.root = 0, job.shots, job.seed

    def split(self, trajectory: Trajectory, probabilities: Sequence[float]) -> list[Share | None]:
        first, shots, key = trajectory.share
        offset, *keys = unpack(f"<{1 + len(probabilities)}Q", _stream(key, len(probabilities)))
        shares: list[Share | None] = [None] * len(probabilities)
        total, shift, start = sum(probabilities), offset / 2**64, 0
        for k, reached in enumerate(accumulate(probabilities)):
            if (end := int(reached / total * shots + shift)) > start:
                share, start = (first + start, min(end, shots) - start, keys[k]), end
                shares[k] = share if self.size(share) else None
        return shares

    def size(self, share: Share) -> float:
        first, shots, _ = share
        inside = min(first + shots, self._window.stop) - max(first, self._window.start)
        return max(inside, 0) / self._job.shots

    def stop(self, trajectory: Trajectory, instruction: Instruction) -> None:
        if not isinstance(culprit := instruction.loop or instruction.action, Discard):
            places: list[object] = [
                (type(s), getattr(s, "where", s)) for s in walk(self._job.program.body)
            ]
            raise stopped(
                self._job, 1 + places.index((type(culprit), getattr(culprit, "where", culprit)))
            )

    def end(self, trajectory: Trajectory, weights: Sequence[float]) -> None:
        """Shots leave nothing out, so there is no tail to watch."""

    def tick(self, work: float) -> None:
        if self._halt.is_set():
            raise InterruptedError


def _stream(key: int, outcomes: int) -> bytes:
    """Random bytes for the rounding, and for each outcome's key."""
    return shake_128(key.to_bytes(8)).digest(8 + 8 * outcomes)


def values(
    job: Job, questions: Sequence[Question], part: tuple[int, int], threads: int | None
) -> list[dict[Question, dict[float, Any]]]:
    """The shares of the questions' values that come from this part of the shots."""

    def work(walk: Walk, root: Share) -> dict[Question, dict[float, Any]]:
        walk.forward(root)
        return walk.readout.totals

    return _in_windows(job, questions, part, threads, work)


def gradients(
    job: Job, seeds: Seeds, baseline: float, part: tuple[int, int], threads: int | None
) -> list[np.ndarray]:
    """The same for the gradient. The baseline must not depend on these shots."""
    questions = [question for question, _, _ in seeds]
    return _in_windows(
        job, questions, part, threads, lambda x, root: x.gradient(root, seeds, baseline)
    )


def _in_windows(
    job: Job,
    questions: Sequence[Question],
    part: tuple[int, int],
    threads: int | None,
    work: Callable[[Walk, Share], T],
) -> list[T]:
    threads, qubits, halt = threads or default_threads(), len(job.program.qubits), threading.Event()
    count = min(threads, parts(job)) if 13 <= qubits < _WIDE else 1  # below, Python's lock decides

    def run(k: int) -> T:
        edges = (job.shots * (part[0] * count + i) // (part[1] * count) for i in (k, k + 1))
        shots = _Shots(job, range(*edges), halt)
        with Walk(job.program, job.values, questions, shots, threads // count) as walk:
            return work(walk, shots.root)

    if count == 1:
        return [run(0)]
    with ThreadPoolExecutor(count, "qwhile-adjoint") as pool:
        futures = [pool.submit(run, k) for k in range(count)]
        try:
            # On Windows, Ctrl-C does not end a wait that has no timeout.
            while (waiting := wait(futures, 0.25, "FIRST_EXCEPTION")).not_done:
                for future in waiting.done:
                    future.result()
            return [future.result() for future in futures]
        finally:
            halt.set()
