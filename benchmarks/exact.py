"""Time exact values and gradients, in about a minute.

    python benchmarks/exact.py

Prints the tables of docs/performance.md, which also gives the method.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from statistics import median
from time import process_time
from typing import Any

import numpy as np
import pennylane as qml
from reporting import Row, borrowed, duration, machine, peak_memory, rounded, table, timed

import pennylane_qwhile as qw

case_studies, catalogue = borrowed("demos", "case_studies"), borrowed("tests/support", "catalogue")
wide_programs = borrowed("tests/support", "wide_programs")


def exact(circuit: Callable[..., Any]) -> qml.QNode:
    """The circuit without shots."""
    return qml.QNode(circuit, qml.device("qwhile.qubit"))


def layered(angles: Any, qubits: int) -> Any:
    """Rotations and rings of CNOTs on all wires, until the last measures 1."""

    @qw.while_loop(lambda: qml.measure(qubits - 1) == 0)
    def layers() -> None:
        for k, angle in enumerate(angles):
            (qml.RY, qml.RX)[k // qubits % 2](angle, k % qubits)
            if k % qubits == qubits - 1 or k == len(angles) - 1:
                for wire in range(qubits):
                    qml.CNOT([wire, (wire + 1) % qubits])

    layers()
    return qml.expval(qml.Z(0))


def start(parameters: int) -> Any:
    """Seeded angles."""
    return qml.numpy.array(np.random.default_rng(1).uniform(0.5, 2.5, parameters))


def warm(function: Callable[[Any], Any], x: Any) -> float:
    """The median of 15 calls with new values each, after one that doesn't count."""
    points = [qml.numpy.array(x) * (1 + 1e-9 * k) for k in range(16)]
    return median([timed(partial(function, point)) for point in points][1:])


def ratios() -> Iterator[Row]:
    """A gradient's time, its forward pass included, over a value's."""
    for qubits, parameters in [(4, 1), (4, 100), (7, 1), (7, 100)]:
        circuit = exact(partial(layered, qubits=qubits))
        value, both = (warm(f, start(parameters)) for f in (circuit, qml.grad(circuit)))
        yield str(qubits), str(parameters), duration(value), duration(both), f"{both / value:.1f}"


def wide() -> tuple[float, float]:
    """Seconds for the first call in this process, and the process's peak memory in GB."""
    seconds = timed(partial(qml.grad(exact(partial(layered, qubits=10))), start(50)))
    return seconds, peak_memory()


def times() -> Iterator[Row]:
    """Values together with their gradients."""
    attempts, rare = catalogue.attempts, 2 * np.arcsin(1e-3)  # their mean is 1 / sin(theta / 2)**2
    value, derivative = exact(attempts)(rare), qml.grad(exact(attempts), argnums=0)(rare)
    error = max(abs(value / 1e6 - 1), abs(derivative / (-1e9 * np.cos(rare / 2)) - 1))
    search = partial(case_studies.amplitude_amplification, n=30)
    for name, circuit, x in [
        ("amplitude amplification, N = 30", search, 2.0209),
        ("quantum walk", case_studies.quantum_walk, [1.0, 2.0]),
        (f"exit probability of 1e-6 (relative error {error:.0e})", attempts, rare),
    ]:
        yield name, duration(warm(qml.grad(exact(circuit)), x))
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        seconds, memory = fresh.submit(wide).result()
    yield "10 qubits, 50 parameters", f"{duration(seconds)}, {rounded(memory)} GB"


def many_outcomes(qubits: int) -> tuple[float, float, float]:
    """Processor seconds for two programs that measure all qubits, and the peak memory in GB."""

    def seconds(circuit: Callable[[Any], Any], argument: Any) -> float:
        exact(circuit)(argument)
        before = process_time()
        exact(circuit)(argument)
        return process_time() - before

    chain = seconds(wide_programs.all_measured, qubits)
    return chain, seconds(wide_programs.fourier, start(qubits)), peak_memory()


def routes() -> Iterator[Row]:
    """Each number of qubits in a process of its own."""
    for qubits in (6, 8, 9, 10, 11, 12):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            chain, fourier, memory = fresh.submit(many_outcomes, qubits).result()
        yield str(qubits), duration(chain), duration(fourier), f"{rounded(memory)} GB"


if __name__ == "__main__":
    print(machine())
    table(("program", "value and gradient"), times())
    table(("qubits", "parameters", "value", "value and gradient", "ratio"), ratios())
    table(("qubits", "all measured", "Fourier transform", "peak memory"), routes())
