"""Time wide programs beside Qulacs, qsim and lightning.qubit, in about two minutes.

    pip install -e ".[benchmarks]"
    python benchmarks/wide.py [part ...]

Prints the tables of docs/performance.md, which also gives the method.
"""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from typing import Any

import numpy as np
import pennylane as qml
from reporting import Row, borrowed, duration, in_turns, machine, peak_memory, rounded, table, timed

from pennylane_qwhile.engines.runtime.resources import cores

wide = borrowed("tests/support", "wide_programs")
SHOTS = 1000


def node(circuit: Callable[..., Any], device: str = "qwhile.qubit", **options: Any) -> qml.QNode:
    """The circuit on a device, with the adjoint method unless told otherwise."""
    return qml.QNode(circuit, qml.device(device), **{"diff_method": "adjoint", **options})


def best(function: Callable[[Any], Any], x: Any, calls: int = 3) -> float:
    """The shortest of a few calls, with new angles each."""
    return min(timed(partial(function, x * (1 + 1e-9 * k))) for k in range(calls))


def versus(name: str, ours: float, peer: str, theirs: float) -> Row:
    """A row of the comparison."""
    return name, duration(ours), f"{peer}: {duration(theirs)}", rounded(theirs / ours)


def exact() -> Iterator[Row]:
    """Exact values and gradients, each checked against an independent result."""
    x = wide.angles(20)
    ours, theirs = (
        qml.grad(node(wide.plain, name)) for name in ("qwhile.qubit", "lightning.qubit")
    )
    assert np.allclose(ours(x), theirs(x), atol=1e-9)
    yield versus("plain-20, gradient", best(ours, x), "lightning.qubit", best(theirs, x))
    x = np.array(wide.angles(12))
    ours, theirs = (
        node(wide.plain, x, diff_method=None) for x in ("qwhile.qubit", "default.qubit")
    )
    assert np.isclose(ours(x), theirs(x), atol=1e-9)
    yield versus("plain-12, value", best(ours, x, 9), "default.qubit", best(theirs, x, 9))


def value_and_gradient(circuit: qml.QNode, x: Any, calls: int) -> Row:
    """The times of the value, and of the value with its gradient, in turns; and their ratio."""
    value, gradient = in_turns([circuit, qml.grad(circuit)], x, calls)
    return duration(value), duration(gradient), rounded(gradient / value)


def loops() -> Iterator[Row]:
    """Exact gradients of loops, checked against a finite difference and a closed form."""
    x, retry = wide.angles(16), node(wide.retry)
    step, gradient = np.random.default_rng(1).normal(size=x.shape) * 1e-5, qml.grad(retry)(x)
    assert abs(np.sum(gradient * step) - (retry(x + step) - retry(x - step)) / 2) < 1e-11
    yield "retry-16", *value_and_gradient(retry, x, 3)
    t, search = qml.numpy.array(0.4), node(partial(wide.grover, n=14))
    expected = (wide.grover_rounds(0.4 + 1e-6, 14) - wide.grover_rounds(0.4 - 1e-6, 14)) / 2e-6
    assert abs(qml.grad(search)(t) / expected - 1) < 1e-6
    yield "grover-14", *value_and_gradient(search, t, 2)


def _gates(x: np.ndarray) -> Iterator[tuple[str, float, int]]:
    for layer in x:
        for wire, (y, z) in enumerate(layer):
            yield from (("ry", y, wire), ("rz", z, wire))
        yield from (("cnot", 0, wire) for wire in range(len(layer) - 1))


def qsim(x: np.ndarray) -> float:
    """The mean of Z on wire 0, in single precision."""
    import cirq
    import qsimcirq

    line = cirq.LineQubit.range(x.shape[1])
    circuit = cirq.Circuit(
        cirq.CNOT(*line[k : k + 2]) if name == "cnot" else getattr(cirq, name)(t)(line[k])
        for name, t, k in _gates(x)
    ) + cirq.measure(line[0], key="z")
    options = qsimcirq.QSimOptions(cpu_threads=cores(), max_fused_gate_size=4)
    return (
        1 - 2 * qsimcirq.QSimSimulator(options).run(circuit, repetitions=SHOTS).records["z"].mean()
    )


def qulacs(x: np.ndarray) -> float:
    """The mean of Z on wire 0 in Qulacs, after its own fusion of gates."""
    from qulacs import QuantumCircuit, QuantumState
    from qulacs.circuit import QuantumCircuitOptimizer

    state, circuit = QuantumState(x.shape[1]), QuantumCircuit(x.shape[1])
    adders = {"ry": circuit.add_RotY_gate, "rz": circuit.add_RotZ_gate}
    for name, t, k in _gates(x):
        circuit.add_CNOT_gate(k, k + 1) if name == "cnot" else adders[name](k, t)
    QuantumCircuitOptimizer().optimize_light(circuit)
    circuit.update_quantum_state(state)
    return 1 - 2 * np.mean(np.array(state.sampling(SHOTS)) & 1)


def sampling() -> Iterator[Row]:
    """A plain circuit of 22 qubits, with shots."""
    x = np.array(wide.angles(22))
    ours, lightning = (
        node(wide.plain, name, shots=SHOTS, diff_method=None)
        for name in ("qwhile.qubit", "lightning.qubit")
    )
    expected, seconds = node(wide.plain)(x), best(ours, x, 5)
    for name, peer in [("qsim", qsim), ("Qulacs", qulacs), ("lightning.qubit", lightning)]:
        assert abs(peer(x) - expected) < 5 / SHOTS**0.5 > abs(ours(x) - expected)
        yield versus("plain-22, 1,000 shots", seconds, name, best(peer, x, 5))


def _sampled_gradient(program: str, qubits: int, calls: int) -> Row:
    times = value_and_gradient(
        node(getattr(wide, program), shots=SHOTS), wide.angles(qubits), calls
    )
    return f"{program}-{qubits}", *times, f"{rounded(peak_memory())} GB"


def trajectories() -> Iterator[Row]:
    """The adjoint method with shots, each program in a new process."""
    for work in ("monitored", 6, 9), ("monitored", 12, 9), ("monitored", 16, 9), ("retry", 20, 3):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            yield fresh.submit(_sampled_gradient, *work).result()


def variances() -> Iterator[Row]:
    """The variance of monitored-12's gradient, summed over its entries, times its seconds."""
    x, products = wide.angles(12), []
    for shots, (method, runs) in product([1000, 10_000], [("adjoint", 24), ("eul-adaptive", 3)]):
        gradient, found = qml.grad(node(wide.monitored, shots=shots, diff_method=method)), []
        seconds = np.median(
            [timed(lambda g=gradient, f=found: f.append(g(x))) for _ in range(runs)]
        )
        variance = np.var(found, axis=0, ddof=1).sum()
        products.append(variance * seconds)
        yield (
            f"{shots:,}",
            f'`"{method}"`',
            rounded(variance),
            duration(seconds),
            rounded(products[-1] / products[-1 if method == "adjoint" else -2]),
        )


def bandwidth() -> Iterator[Row]:
    """Bytes read and written in a second, on 2**24 amplitudes, which no cache holds."""
    halves = np.ones((cores(), 2**24 // cores()), complex)
    with ThreadPoolExecutor(cores()) as pool:
        scale = partial(pool.map, lambda x: np.multiply(x.view(float), 1.0, out=x.view(float)))
        seconds = min(timed(lambda: list(scale(halves))) for _ in range(5))
    yield (
        "memory: NumPy scales the vector in place, on all cores",
        rounded(32 * 2**24 / seconds / 1e9),
    )

    def chain(depth: int, wires: list[int], t: float) -> Any:
        for wire in range(24):
            qml.H(wire)
        for k in range(depth):
            qml.IsingXY(t, [wires[k % len(wires)], wires[(k + 1) % len(wires)]])
            qml.RY(t, wires[k % len(wires)])
        return qml.expval(qml.Z(0))

    for name, device, options in [
        ("our kernels, with shots", "qwhile.qubit", {"shots": 1}),
        ("our kernels, exact", "qwhile.qubit", {}),
    ]:
        few, many = (
            best(node(partial(chain, n, list(range(24))), device, **options), 0.3, 2)
            for n in (24, 72)
        )
        yield f"{name}: a dense two-qubit gate", rounded(32 * 2**24 * 48 / (many - few) / 1e9)


COMPARISON = ("work", "qwhile.qubit", "peer", "the peer's time over ours")
PARTS = {
    exact: COMPARISON,
    loops: ("program", "value", "value and gradient", "ratio"),
    sampling: COMPARISON,
    trajectories: ("program", "value", "value and gradient", "ratio", "peak memory"),
    variances: ("shots", "method", "summed variance", "time", "their product, relative"),
    bandwidth: ("pass over the state", "GB/s"),
}

if __name__ == "__main__":
    print(machine())
    for part, header in PARTS.items():
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            table(header, part())
