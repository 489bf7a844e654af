"""The process that runs qdk. It is started as a script and imports nothing of this package.

It reads requests `(method, arguments)` from its input, and answers each with `(result, None)` or
`(None, error text)`.
"""

from __future__ import annotations

import ctypes
import gc
import os
import pickle
import signal
import sys
from collections import Counter
from collections.abc import Iterable, Iterator, MutableMapping
from contextlib import contextmanager
from typing import Any

# qdk can't forget one program, so a context that holds this much is replaced as a whole.
MAX_PROGRAMS = 256
MAX_CHARACTERS = 2_000_000
_PR_SET_PDEATHSIG = 1

Batch = tuple[int, int, int]  # shots, and two seeds
Tally = Counter[tuple]  # of rows: the status of `with_status`, then the outputs


class Library:
    """A qdk context, and the programs that it holds."""

    def __init__(self, profile: str) -> None:
        self._profile = profile
        self.programs: dict[str, Any] = {}
        self.context: Any = None

    def load(self, source: str, prelude: str = "") -> Any:
        """The callables that the source declares. A new context starts with the `prelude`."""
        if source not in self.programs:
            if len(self.programs) >= MAX_PROGRAMS or sum(map(len, self.programs)) > MAX_CHARACTERS:
                self.clear()
            self.programs[source] = self._evaluate(source, f"Program{len(self.programs)}", prelude)
        return self.programs[source]

    def clear(self) -> None:
        """Forget all programs."""
        self.programs, self.context = {}, None
        gc.collect()

    def _evaluate(self, source: str, namespace: str, prelude: str) -> Any:
        import qdk

        if self.context is None:
            self.context = qdk.Context(target_profile=getattr(qdk.TargetProfile, self._profile))
            self.context.eval(prelude)
        self.context.eval(f"namespace {namespace} {{\n{source}}}")
        return getattr(self.context.code, namespace)


class Simulators:
    """The requests that the process answers."""

    def __init__(self) -> None:
        self._parent = os.getppid()
        self._interpreted, self._adaptive = Library("Unrestricted"), Library("Adaptive")

    def interpret(
        self, source: str, arguments: list, batches: list[Batch], memory: int | None
    ) -> Tally:
        """Count the rows that `Sample(shots, *arguments)` returns, in at most `memory` bytes."""
        sample, context = self._interpreted.load(source).Sample, self._interpreted.context

        def run(shots: int, quantum_seed: int, classical_seed: int) -> list:
            # `Context.run(seed=)` would give measurements and `Std.Random` the very same numbers.
            context.set_quantum_seed(quantum_seed)
            context.set_classical_seed(classical_seed)
            return sample(shots, *arguments)

        with _memory_limit(memory):
            return _tally(run(*batch) for batch in self._while_wanted(batches))

    def compile(self, source: str, prelude: str) -> str | None:
        """The adaptive QIR of `Shot()`, or None if the compiler refuses it."""
        try:
            shot = self._adaptive.load(source, prelude).Shot
            return str(self._adaptive.context.compile(shot))
        except BaseException:  # a Rust panic is no `Exception`
            self._adaptive.clear()
            return None

    def accepts(self, qir: str) -> bool:
        """Whether the simulator can read all that the compiler wrote."""
        from qdk.simulation import run_qir

        try:
            return run_qir(qir, 0, seed=0, type="cpu") == []
        except Exception:
            return False

    def simulate(self, qir: str, batches: list[Batch]) -> Tally:
        """Count the rows that the QIR returns."""
        from qdk.simulation import run_qir

        def run(shots: int, seed: int, _: int) -> list:
            try:
                # The GPU simulator, which is the default where there is one, has single precision.
                return run_qir(qir, shots, seed=seed % 2**32, type="cpu")
            except IndexError:  # a shot that is cut off records no outputs
                raise RuntimeError("a shot passed the simulator's limit of instructions") from None

        return _tally(run(*batch) for batch in self._while_wanted(batches))

    def _while_wanted(self, batches: list[Batch]) -> Iterator[Batch]:
        for batch in batches:
            if os.getppid() != self._parent:
                os._exit(1)
            yield batch


def has_failure(rows: Iterable[tuple]) -> bool:
    """Whether one of these shots stops the job."""
    return any(row[0] > 0 for row in rows)


def _tally(batches: Iterable[list]) -> Tally:
    tally: Tally = Counter()
    for rows in batches:
        counts = Counter(rows if isinstance(rows[0], tuple) else zip(rows))
        tally.update(counts)
        if has_failure(counts):
            break
    return tally


@contextmanager
def _memory_limit(size: int | None) -> Iterator[None]:
    """Abort rather than exhaust the machine: how far a sparse state grows is not known before."""
    if size is None or sys.platform != "linux":
        yield
        return
    import resource

    limits = resource.getrlimit(resource.RLIMIT_DATA)
    lowest = min([size, *(limit for limit in limits if limit != resource.RLIM_INFINITY)])
    resource.setrlimit(resource.RLIMIT_DATA, (lowest, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, limits)


def default_to_no_telemetry(environment: MutableMapping[str, str]) -> None:
    """Switch qdk's telemetry off, unless the user has chosen under either of its names."""
    if not (environment.get("QDK_PYTHON_TELEMETRY") or environment.get("QSHARP_PYTHON_TELEMETRY")):
        environment["QDK_PYTHON_TELEMETRY"] = "none"


def _end_with_parent() -> None:
    """Elsewhere than on Linux, a killed parent is noticed only between two batches."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def serve() -> None:
    """Answer requests until the input ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    _end_with_parent()
    default_to_no_telemetry(os.environ)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever qdk prints must not pass for an answer
    simulators = Simulators()
    sys.path[:] = pickle.load(sys.stdin.buffer)
    while True:
        try:
            method, arguments = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        answer: tuple[Any, str | None]
        try:
            answer = getattr(simulators, method)(*arguments), None
        except BaseException as error:  # a Rust panic is no `Exception`
            answer = None, f"{type(error).__name__}: {error}"
        payload = pickle.dumps(answer)
        answers.write(len(payload).to_bytes(8, "big") + payload)
        answers.flush()


if __name__ == "__main__":
    serve()
