"""The tasks and the optimisers of `training.py`.

A training run goes one of two ways, with the same estimators and the same sampler. `ByQNode` is
what a user writes, billed by `qml.Tracker`. `Lowered` traces each circuit once and then only swaps
its angles, which is quicker.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import cache, partial
from typing import NamedTuple, Protocol

import numpy as np
import pennylane as qml
from reporting import borrowed

import pennylane_qwhile as qw
from pennylane_qwhile.analysis.arguments import Chain
from pennylane_qwhile.devices.diff_methods import method
from pennylane_qwhile.frontend.lowering.circuit import Circuit
from pennylane_qwhile.measurements.sampled import Sampled

case_studies, wide = borrowed("demos", "case_studies"), borrowed("tests/support", "wide_programs")

QuantumFunction = Callable[[np.ndarray], qml.measurements.ExpectationMP]
ITERATION_LIMIT = 10_000
_SAMPLER = partial(qml.device, "qwhile.qubit")


class Task(NamedTuple):
    """Minimise `sign` times the mean of the circuits' results, whose least value is `optimum`."""

    circuits: tuple[QuantumFunction, ...]
    start: np.ndarray
    optimum: float
    sign: int = 1

    def excess(self, x: np.ndarray) -> float:
        """The exact cost less the optimum, relative to the optimum."""
        device = qml.device("qwhile.qubit")
        cost = self.sign * np.mean([qml.QNode(f, device)(np.array(x)) for f in self.circuits])
        return float((cost - self.optimum) / abs(self.optimum))


def _search(x: np.ndarray) -> qml.measurements.ExpectationMP:
    return case_studies.amplitude_amplification(x[0], 10)


@cache
def _recovery(seed: int) -> Task:
    wanted, unwanted, start = case_studies.random_recovery(np.random.default_rng(seed))
    fidelity = partial(case_studies.repeat_until_success, wanted=wanted, unwanted=unwanted)
    return Task(tuple(partial(fidelity, state=x) for x in case_studies.INPUTS), start, -1, -1)


# By a run's seed. The search has the cost 0.645106 rounds / N at best, of at most 4.
TASKS: dict[str, Callable[[int], Task]] = {
    "search": lambda seed: Task(
        (_search,), np.array([(1.287, 3.3568, 5.0)[seed % 3]]), 0.645106 / 4
    ),
    "walk": lambda seed: Task((case_studies.quantum_walk,), np.array([1.0, 2.0]), 0.68359375),
    "recovery": _recovery,
    "retry-6": lambda seed: Task((wide.retry,), np.array(wide.angles(6).numpy()), -1),
    "deep retry": lambda seed: Task(
        (wide.retry,), 0.3 + 0.1 * np.arange(100.0).reshape(10, 5, 2), -1
    ),
}


class Setting(NamedTuple):
    """How a method spends its budget.

    Attributes:
        steps: Their number.
        stepsize: The first step's size.
        width: The shift of the angles, where the method has one. None is the default.
        decay: SPSA's alpha, by which its steps shrink. With None they fall linearly to 0, and the
            shift stays as it is, as for the other methods.
    """

    steps: int
    stepsize: float
    width: float | None = None
    decay: float | None = None

    def schedule(self) -> tuple[np.ndarray, np.ndarray]:
        """Each step's size and shift. With `decay` they are those of `qml.SPSAOptimizer`."""
        k, width = np.arange(self.steps), self.width or np.nan
        if self.decay is None:
            return self.stepsize * (1 - k / self.steps), np.full(self.steps, width)
        sizes = self.stepsize * (1 + k / (self.steps / 10 + 1)) ** -self.decay
        return sizes, width / (k + 1) ** 0.101


class Oracle(Protocol):
    """A task's cost and gradient from shots, and the bill."""

    def value(self, x: np.ndarray) -> float:
        """The cost."""

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """The gradient, without the value."""

    def bill(self) -> tuple[int, int]:
        """The shots and the jobs so far."""


class ByQNode:
    """An `Oracle` through the public interface."""

    def __init__(
        self,
        task: Task,
        seed: int,
        shots: int,
        name: str,
        options: dict[str, float],
        make: Callable[..., qml.devices.Device] = _SAMPLER,
    ) -> None:
        device = make(seed=seed, iteration_limit=ITERATION_LIMIT)
        settings = {"shots": shots, "diff_method": name, "gradient_kwargs": options}
        self._nodes = [qml.QNode(f, device, **settings) for f in task.circuits]
        self._sign, self._tracker = task.sign, qml.Tracker(device).__enter__()

    def value(self, x: np.ndarray) -> float:
        return self._sign * np.mean([node(x) for node in self._nodes])

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self._sign * np.mean([qw.grad(node)(x) for node in self._nodes], axis=0)

    def bill(self) -> tuple[int, int]:
        totals = self._tracker.totals  # empty if the first call has failed
        return totals.get("shots", 0), totals.get("executions", 0)


@cache
def _traced(
    function: QuantumFunction, shape: tuple[int, ...]
) -> tuple[Circuit, Sampled, np.ndarray]:
    """The circuit at angles of 0, and the matrix that takes the arguments to its angles."""
    chain = Chain(qml.QNode(function, qml.device("qwhile.qubit"), shots=1), [np.zeros(shape)], {})
    circuit = Circuit(chain.tape, True, trained=True)
    return circuit, Sampled(circuit), chain.matrix


class Lowered:
    """An `Oracle` for circuits whose angles are linear in their argument."""

    def __init__(
        self, task: Task, seed: int, shots: int, name: str, options: dict[str, float]
    ) -> None:
        device = _SAMPLER(seed=seed, iteration_limit=ITERATION_LIMIT)
        self._simulation, self._method = device._simulation(), method(name, options)
        self._parts = [_traced(f, task.start.shape) for f in task.circuits]
        self._sign, self._shots = task.sign, shots

    def _at(self, circuit: Circuit, matrix: np.ndarray, x: np.ndarray) -> Circuit:
        moved, values = copy(circuit), np.array(circuit.values)
        values[circuit.trainable] += matrix @ np.ravel(np.asarray(x))
        moved.values = tuple(values.tolist())
        return moved

    def value(self, x: np.ndarray) -> float:
        results = []
        for circuit, sampled, matrix in self._parts:
            jobs = sampled.jobs(self._shots, self._at(circuit, matrix, x).values)
            outcomes = self._simulation.sample(jobs)
            results += sampled.results(outcomes, self._simulation.random)
        return self._sign * np.mean(results)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        results = []
        for circuit, _, matrix in self._parts:
            moved = self._at(circuit, matrix, x)
            [found] = self._simulation.derivatives(moved, self._shots, self._method)
            results.append(found.mean @ matrix)
        return self._sign * np.mean(results, axis=0).reshape(x.shape)

    def bill(self) -> tuple[int, int]:
        return self._simulation.shots, self._simulation.executions


class Run(NamedTuple):
    """How far above the optimum a training ended, relative to that, and what it was billed."""

    excess: float
    shots: int
    jobs: int


def evaluations(task: Task, name: str) -> int:
    """How many times a step is billed the `shots` of each QNode, at most."""
    size = task.start.size
    return {"SPSA": 2, "central differences": 2 * size, "smoothed": 1}.get(name, size)


def affordable_shots(task: Task, name: str, budget: int, steps: int) -> int:
    """The most `shots` that a QNode may have within the budget."""
    return budget // (steps * evaluations(task, name) * len(task.circuits))


def trained(
    workload: str,
    name: str,
    budget: int,
    setting: Setting,
    seed: int,
    kind: Callable[..., Oracle] = Lowered,
) -> Run:
    """One run of gradient descent on at most `budget` shots. A loop that never ends fails it."""
    task = TASKS[workload](seed)
    if not (shots := affordable_shots(task, name, budget, setting.steps)):
        return Run(np.inf, 0, 0)
    options = {"width": setting.width} if name == "smoothed" and setting.width else {}
    oracle = kind(
        task, seed, shots, name if name in ("smoothed", "eul") else "eul-adaptive", options
    )
    try:
        x = (
            _spsa(oracle, task.start, setting, seed)
            if name == "SPSA"
            else _descent(oracle, task.start, setting, name)
        )
    except qw.NonTerminationError:
        return Run(np.inf, *oracle.bill())
    return Run(task.excess(x), *oracle.bill())


def _descent(oracle: Oracle, x: np.ndarray, setting: Setting, name: str) -> np.ndarray:
    for size in setting.schedule()[0]:
        if name == "central differences":
            shifts = setting.width * np.eye(x.size).reshape(-1, *x.shape)
            differences = [oracle.value(x + h) - oracle.value(x - h) for h in shifts]
            x = x - size * np.reshape(differences, x.shape) / (2 * setting.width)
        else:
            x = x - size * oracle.gradient(x)
    return x


def _spsa(oracle: Oracle, start: np.ndarray, setting: Setting, seed: int) -> np.ndarray:
    np.random.seed(seed)  # PennyLane's optimiser draws its signs from there
    is_linear = setting.decay is None
    exponents = {"alpha": 0, "gamma": 0} if is_linear else {"alpha": setting.decay}
    optimiser = qml.SPSAOptimizer(setting.steps, c=setting.width, a=1.0, **exponents)
    first = setting.stepsize * (optimiser.A + 1) ** optimiser.alpha
    x = qml.numpy.array(start, requires_grad=True)
    for size in setting.schedule()[0]:
        optimiser.a = size if is_linear else first
        x = optimiser.step(oracle.value, x)
    return np.asarray(x)
