"""Time the devices against Qiskit Aer and the Q# interpreter, in about four minutes.

    python benchmarks/sampling.py

Prints the tables of docs/performance.md, which also gives the method.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import Any

import pennylane as qml
import sampling_workloads as workloads
from reporting import Row, duration, machine, rounded, table, timed

Workload = Callable[[Any, int], workloads.Call]  # from a device and the shots

WIDE_12, WIDE_20 = partial(workloads.wide, 12), partial(workloads.wide, 20)
FIRST_CALL = """
import time, pennylane as qml
start = time.perf_counter()
import sampling_workloads
sampling_workloads.search(qml.device("qwhile.qubit"), 50_000)()
print(time.perf_counter() - start)
"""


def warm(workload: Workload, shots: int, device: str = "qwhile.qubit") -> float:
    """The median of three calls or more, or of fewer slow ones, after one that doesn't count."""
    call = workload(qml.device(device, seed=1), shots)
    call()
    times: list[float] = []
    while sum(times) < (5 if len(times) < 3 else 2):
        times.append(timed(call))
    return median(times)


def aer(circuit: Any, shots: int) -> tuple[float, dict[str, int]]:
    """Aer's time and counts. Its defaults use all cores, and beat its own shot branching here."""
    from qiskit_aer import AerSimulator

    simulator = AerSimulator(method="statevector", seed_simulator=1)
    simulator.run(workloads.aer_search(), shots=10).result()
    start = time.perf_counter()
    counts = simulator.run(circuit, shots=shots).result().get_counts()
    return time.perf_counter() - start, counts


def check_same_program(n: int, counts: dict[str, int]) -> None:
    """Compare the mean of Z, within five of its largest standard errors."""
    shots = sum(counts.values())
    theirs = sum(times * (1 - 2 * int(bits[0])) for bits, times in counts.items()) / shots
    ours = workloads.wide(n, qml.device("qwhile.qubit", seed=1), shots)()
    if abs(ours - theirs) > 5 * (2 / shots) ** 0.5:
        sys.exit(f"wide-{n} gives {ours} here but {theirs} on Aer.")


def interpreted(workload: Workload, shots: int, fraction: int) -> float:
    """The interpreter's time, from a fraction of the shots. The fixed cost counts only once."""
    device, few = workloads.InterpreterDevice(seed=1), shots // fraction
    one = workload(device, 1)
    one()
    fixed = min(timed(one) for _ in range(3))
    return fixed + (timed(workload(device, few)) - fixed) * shots / few


def interpreter(workload: Workload, shots: int, fraction: int) -> float:
    """The same from a worker process, where the engine keeps to one interpreter."""
    with ProcessPoolExecutor(1, get_context("spawn")) as worker:
        return worker.submit(interpreted, workload, shots, fraction).result()


def ratio(name: str, shots: int, ours: float, baseline: str, theirs: float) -> Row:
    """One row of the comparison."""
    gain = f"{rounded(theirs / ours)} x"
    return name, f"{shots:,}", duration(ours), baseline, duration(theirs), gain


def comparisons() -> Iterator[Row]:
    """Each workload against its baseline."""
    theirs, _ = aer(workloads.aer_search(), 50_000)
    yield ratio("search", 50_000, warm(workloads.search, 50_000), "Aer", theirs)
    for n, workload, shots in [(12, WIDE_12, 2_000), (20, WIDE_20, 20)]:
        theirs, counts = aer(workloads.aer_wide(n), shots)
        check_same_program(n, counts)
        yield ratio(f"wide-{n}", shots, warm(workload, shots), "Aer", theirs)
    for name, gradient, shots, fraction in [
        ("gradient: amplitude amplification", workloads.search_gradient, 50_000, 4),
        ("gradient: quantum walk, matrices", workloads.walk_gradient, 20_000, 400),
        ("gradient: quantum walk, gates", workloads.gatewise_walk_gradient, 20_000, 40),
        ("gradient: repeat until success", workloads.recovery_gradient, 47_000, 10),
    ]:
        theirs = interpreter(gradient, shots, fraction)
        yield ratio(name, shots, warm(gradient, shots), "Q# interpreter", theirs)
    for name, search in [
        ("search", workloads.search),
        ("search, `DensityExp`", workloads.papers_search),
    ]:
        ours, theirs = warm(search, 200_000, "qwhile.qsharp"), interpreter(search, 200_000, 4)
        yield ratio(f"`qwhile.qsharp`: {name}", 200_000, ours, "Q# interpreter", theirs)


def peak_memory(workload: Workload, shots: int) -> float:
    """The most MiB that Python and NumPy hold for a call. The compiled code allocates nothing."""
    call = workload(qml.device("qwhile.qubit", seed=1), shots)
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def scaling() -> Iterator[Row]:
    """Time and memory as the shots grow tenfold."""
    for name, workload, series in [
        ("search", workloads.search, (50_000, 500_000, 5_000_000)),
        ("wide-12", WIDE_12, (2_000, 20_000)),
        ("wide-20", WIDE_20, (20, 200)),
    ]:
        before = None
        for shots in series:
            seconds, memory = warm(workload, shots), peak_memory(workload, shots)
            growth = f"{seconds / before:.1f} x" if before else ""
            yield name, f"{shots:,}", duration(seconds), growth, f"{memory:.1f} MiB"
            before = seconds


def first_calls() -> Iterator[Row]:
    """From a new process that has imported PennyLane, to the first result."""
    with tempfile.TemporaryDirectory() as cache:
        run = partial(
            subprocess.check_output,
            [sys.executable, "-c", FIRST_CALL],
            cwd=Path(__file__).parent,
            env=os.environ | {"NUMBA_CACHE_DIR": cache},
        )
        yield "empty (once after installing)", duration(float(run()))
        seconds = median(float(run()) for _ in range(3))
        yield "warm", duration(seconds)


if __name__ == "__main__":
    print(machine())
    table(("workload", "shots", "time", "baseline", "its time", "ratio"), comparisons())
    table(("workload", "shots", "time", "growth", "peak memory"), scaling())
    table(("Numba's cache", "first call"), first_calls())
