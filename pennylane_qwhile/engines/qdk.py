"""Calls of qdk, which are made in worker processes.

In the caller's process qdk would be tied to one thread, hold the interpreter lock against Ctrl-C,
lose its own threads at a fork, and print its panics. A process of its own has none of these
faults, and gives its memory back when it ends.
"""

import gc
import multiprocessing
import os
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterator, MutableMapping, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, TypeVar

from ..errors import TooLargeMemoryError
from .runtime.pool import Pool, WorkerDied
from .runtime.resources import cores

T = TypeVar("T")
Batch = tuple[Any, int]  # the number of shots or their trajectories, and a seed
RowCounts = Counter[tuple]  # of rows: the status of `with_status`, then the outputs

# qdk can't forget one program, so a context that holds this much is replaced as a whole.
MAX_PROGRAMS = 256
MAX_CHARACTERS = 2_000_000


class Stopped(Exception):
    """A shot stopped the job. The arguments are its status and, in a batch, the job's index."""


def call(function: Callable[..., T], *arguments: Any) -> T:
    """Call one of the functions below in a worker."""
    return call_each([partial(function, *arguments)])[0]


def call_each(tasks: Sequence[Callable[[], T]]) -> list[T]:
    """Make several such calls, on as many workers as are free."""
    try:
        return workers(cores_per_job()).map([partial(_guarded, task) for task in tasks])
    except WorkerDied as death:
        if "memory allocation of" not in death.output:  # Rust's words when it is refused memory
            raise
    raise TooLargeMemoryError(
        "The Q# simulator ran out of memory. Keep fewer qubits in superposition at a time."
    )


def cores_per_job() -> int:
    """qdk's own setting, if there is one. In one of several processes the other cores are taken."""
    if (setting := os.environ.get("RAYON_NUM_THREADS", "")).isdecimal() and int(setting):
        return int(setting)
    return cores() if multiprocessing.parent_process() is None else 1


@cache
def workers(threads: int) -> Pool:
    """The processes that all devices share."""
    return Pool(cores(), {"RAYON_NUM_THREADS": str(threads)})


def _guarded(task: Callable[[], T]) -> T:
    default_to_no_telemetry(os.environ)
    try:
        return task()
    except Stopped:
        raise
    except BaseException as error:  # a Rust panic is no `Exception`
        _INTERPRETED.clear()  # the shot's qubits are still in use
        text = f"{type(error).__name__}: {error}"
    cause = re.search(r"`-> (.*)", text)  # without the trace through generated code
    raise RuntimeError(
        "The Q# simulator could not run this program "
        f"({cause[1] if cause else text.splitlines()[0]}). The device qwhile.qubit does not "
        "depend on it."
    )


def default_to_no_telemetry(environment: MutableMapping[str, str]) -> None:
    """Switch qdk's telemetry off, unless the user has chosen under either of its names."""
    if not (environment.get("QDK_PYTHON_TELEMETRY") or environment.get("QSHARP_PYTHON_TELEMETRY")):
        environment["QDK_PYTHON_TELEMETRY"] = "none"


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


_INTERPRETED, _ADAPTIVE = Library("Unrestricted"), Library("Adaptive")


def interpret(source: str, arguments: list, batches: list[Batch], memory: int | None) -> RowCounts:
    """Count the rows that `Sample(shots, *arguments)` returns, in at most `memory` bytes."""
    sample, context = _INTERPRETED.load(source).Sample, _INTERPRETED.context
    tally: RowCounts = Counter()
    with _memory_limit(memory):
        for shots, seed in batches:
            context.set_quantum_seed(seed)
            context.set_classical_seed(seed + 1)  # equal seeds would give both the same numbers
            if not isinstance(shots, int):
                shots = [[bit == "1" for bit in trajectory] for trajectory in shots]
            tally.update(_counted(sample(shots, *arguments)))
    return tally


def compile_to_qir(source: str, prelude: str) -> str | None:
    """The adaptive QIR of `Shot()`, or None if the compiler refuses it."""
    try:
        shot = _ADAPTIVE.load(source, prelude).Shot
        return str(_ADAPTIVE.context.compile(shot))
    except BaseException:  # a Rust panic is no `Exception`
        _ADAPTIVE.clear()
        return None


def accepts(qir: str) -> bool:
    """Whether the simulator can read all that the compiler wrote."""
    try:
        return run_qir(qir, 0, 0) == []
    except Exception:
        return False


def run_qir(qir: str, shots: int, seed: int) -> list | None:
    """Each shot's outputs, or None if the simulator cut one off, after 10**7 instructions."""
    from qdk import simulation

    try:
        # The GPU simulator, which is the default where there is one, has single precision.
        return simulation.run_qir(qir, shots, seed=seed % 2**32, type="cpu")
    except IndexError:  # that shot's outputs are missing
        return None


def simulate(qir: str, batches: list[Batch]) -> tuple[RowCounts, list[Batch]]:
    """Count the rows of the QIR. Also returns the batches from the first that was cut off."""
    tally: RowCounts = Counter()
    for done, (shots, seed) in enumerate(batches):
        if (rows := run_qir(qir, shots, seed)) is None:
            return tally, batches[done:]
        tally.update(_counted(rows))
    return tally, []


def _counted(rows: list) -> RowCounts:
    counts = Counter(rows if isinstance(rows[0], tuple) else zip(rows))
    for status, *_ in counts:
        if status > 0:
            raise Stopped(int(status))
    return counts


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
