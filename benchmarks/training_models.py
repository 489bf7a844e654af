"""Stand-ins for the tasks of `training.py`, on which a training run takes a thousandth of the time.

In each task a round that fails leaves one pure state. So a model follows that state, and draws how
many shots stop after each round. Its results have the distribution of the device's, which `checked`
tests by the exact means. The optimisers here are those of `training_workloads.py`, compiled.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
import pennylane as qml
from numba import njit
from training_workloads import (
    ITERATION_LIMIT,
    TASKS,
    Setting,
    affordable_shots,
    case_studies,
)

from pennylane_qwhile.gradients.smoothed import default_width

Array, Random = np.ndarray, np.random.Generator
# Takes the angles, one circuit's constants, the shots and a generator. Gives the mean result, which
# is NaN if a shot never ends.
Model = Callable[[Array, Array, int, Random], float]
_NEARLY_EXACT = 10**10  # shots


@njit
def _some(shots: int, chance: float, random: Random) -> int:
    if shots == 1:
        return int(random.random() < chance)
    return random.binomial(shots, min(max(chance, 0.0), 1.0))


@njit
def _search(x: Array, _: Array, shots: int, random: Random) -> float:
    angle, left, total = np.arcsin(0.1), shots, 0.0
    turn, coupling = np.exp(2j * angle), np.cos(x[0] / 4)
    state = np.exp(1j * angle)  # the marked item's amplitude is the imaginary part
    for rounds in range(1, ITERATION_LIMIT):
        state *= turn
        state = complex(state.real, state.imag * coupling)
        stopped = _some(left, 1 - abs(state) ** 2, random)
        total, left = total + stopped * min(rounds, 40) / 40, left - stopped
        if not left:
            return total / shots
        state /= abs(state)
    return np.nan


@njit
def _walk(x: Array, fourier: Array, shots: int, random: Random) -> float:
    chance = 0.0
    for j, first in enumerate((1.0, np.cos(x[0]), np.sin(x[0]))):
        for k, second in enumerate((1.0, np.cos(x[1]), np.sin(x[1]))):
            chance += fourier[j, k] * first * second
    left, total = shots, shots
    for _ in range(3):
        left -= _some(left, chance, random)
        total += left
    if _some(left, (1 - chance) ** (ITERATION_LIMIT - 3), random):
        return np.nan
    return total / 4 / shots


@njit
def _recovery(x: Array, given: Array, shots: int, random: Random) -> float:
    """`given` holds the rows of the unwanted gate, and then the input."""
    left, good, (zero, one) = shots, 0, given[2]
    first, second, third = np.exp(-1j * x[2]), np.exp(-1j * x[1]), np.exp(-1j * x[0])
    while left:
        stopped = _some(left, 0.5, random)
        fidelity = abs(given[2, 0].conjugate() * zero + given[2, 1].conjugate() * one) ** 2
        good, left = good + _some(stopped, fidelity, random), left - stopped
        zero, one = given[0, 0] * zero + given[0, 1] * one, given[1, 0] * zero + given[1, 1] * one
        plus = (second - 1) * (first * zero + one) / 2
        zero, one = third * (first * zero + plus), one + plus
    return good / shots


@njit(fastmath={"contract", "reassoc"})
def _retry(x: Array, chain: Array, shots: int, random: Random) -> float:
    """`chain` is the permutation that a layer's CNOTs make. Wire 0 is the lowest bit."""
    size, half, left, ones = len(chain), len(chain) // 2, shots, 0
    wires, cos, sin = round(np.log2(size)), np.cos(x / 2), np.sin(x / 2)
    state, other = np.zeros(size, np.complex128), np.zeros(size, np.complex128)
    state[0] = 1
    for _ in range(ITERATION_LIMIT):
        for gate in range(len(x) // 2):  # on the lowest bit, which then becomes the highest
            c, s, phase = (
                cos[2 * gate],
                sin[2 * gate],
                complex(cos[2 * gate + 1], sin[2 * gate + 1]),
            )
            phase *= phase
            for k in range(half):
                a, b = state[2 * k], state[2 * k + 1]
                other[k] = complex(c * a.real - s * b.real, c * a.imag - s * b.imag)
                other[k + half] = phase * complex(s * a.real + c * b.real, s * a.imag + c * b.imag)
            if (gate + 1) % wires:
                state, other = other, state
            else:
                for k in range(size):
                    state[chain[k]] = other[k]
        even, odd = 0.0, 1e-300
        for k in range(half, size, 2):
            even += state[k].real ** 2 + state[k].imag ** 2
            odd += state[k + 1].real ** 2 + state[k + 1].imag ** 2
        stopped = _some(left, even + odd, random)
        ones, left = ones + _some(stopped, odd / (even + odd), random), left - stopped
        if not left:
            return 1 - 2 * ones / shots
        state[half:] = 0
        state *= 1 / np.sqrt(np.sum(state.real**2 + state.imag**2))
    return np.nan


@cache
def _walks_fourier_series() -> Array:
    """A round's chance of success has the frequency 1 in each angle, so nine costs fix it."""
    angles, node = np.array([1.0, 3.0, 5.0]), qml.QNode(case_studies.quantum_walk, _exact())
    costs = [node([x, y]) for x in angles for y in angles]
    chances = [
        1 - min(np.roots([1, 1, 1, 1 - 4 * c]), key=lambda z: abs(z.imag)).real for c in costs
    ]
    inverse = np.linalg.inv([np.ones(3), np.cos(angles), np.sin(angles)])
    return inverse.T @ np.reshape(chances, (3, 3)) @ inverse


def _exact() -> qml.devices.Device:
    return qml.device("qwhile.qubit")


@cache
def _model(workload: str, seed: int) -> tuple[Model, Array]:
    """The task's model, and the constants of each of its circuits."""
    task = TASKS[workload](seed)
    if workload == "search":
        return _search, np.zeros((1, 1))
    if workload == "walk":
        return _walk, _walks_fourier_series()[None]
    if workload == "recovery":
        each = [f.keywords for f in task.circuits]
        return _recovery, np.array([[*x["unwanted"], x["state"]] for x in each])
    chain = np.arange(2 ** task.start.shape[1])
    for wire in range(task.start.shape[1] - 1):
        chain ^= (chain >> wire & 1) << wire + 1
    return _retry, chain[None]


@njit
def _value(model: Model, circuits: Array, x: Array, shots: int, random: Random) -> float:
    total = 0.0
    for circuit in circuits:
        total += model(x, circuit, shots, random)
    return total / len(circuits)


@njit
def _signs(size: int, random: Random) -> Array:
    return np.sign(random.random(size) - 0.5)


@njit
def _spsa(
    model: Model, circuits: Array, x: Array, shots: int, width: float, random: Random
) -> Array:
    shift = width * _signs(len(x), random)
    up = _value(model, circuits, x + shift, shots, random)
    return (up - _value(model, circuits, x - shift, shots, random)) / (2 * shift)


@njit
def _central(
    model: Model, circuits: Array, x: Array, shots: int, width: float, random: Random
) -> Array:
    result = np.zeros(len(x))
    for k, shift in enumerate(width * np.eye(len(x))):
        up = _value(model, circuits, x + shift, shots, random)
        result[k] = (up - _value(model, circuits, x - shift, shots, random)) / (2 * width)
    return result


@njit
def _smoothed(
    model: Model, circuits: Array, x: Array, shots: int, width: float, random: Random
) -> Array:
    result = np.zeros(len(x))
    for circuit in circuits:
        products, sums, total = np.zeros(len(x)), np.zeros(len(x)), 0.0
        for _ in range(shots):
            signs = _signs(len(x), random)
            value = model(x + width * signs, circuit, 1, random)
            for k, sign in enumerate(signs):
                products[k] += value * sign
                sums[k] += sign
            total += value
        result += (products - sums * total / shots) / (shots - 1) if shots > 1 else products
    return result / (width * len(circuits))


@njit
def _descents(
    gradient: Callable[..., Array],
    model: Model,
    circuits: Array,
    starts: Array,
    shots: int,
    sizes: Array,
    widths: Array,
    random: Random,
) -> Array:
    """From each start, with its own circuits, the mean result after training."""
    means = np.full(len(starts), np.nan)
    for run, x in enumerate(starts):
        for step, size in enumerate(sizes):
            x = x - size * gradient(model, circuits[run], x, shots, widths[step], random)
            if np.isnan(x[0]):
                break
        else:
            means[run] = _value(model, circuits[run], x, _NEARLY_EXACT, random)
    return means


GRADIENTS = {"SPSA": _spsa, "central differences": _central, "smoothed": _smoothed}


@cache
def _instances(workload: str, seeds: range) -> tuple[Array, Array]:
    circuits = np.array([_model(workload, seed)[1] for seed in seeds])
    return circuits, np.array([TASKS[workload](seed).start.ravel() for seed in seeds])


def modelled(workload: str, name: str, budget: int, setting: Setting, seeds: range) -> Array:
    """For each seed the `excess` of a run of `training_workloads.trained`, on the task's model."""
    task, model = TASKS[workload](0), _model(workload, 0)[0]
    if not (shots := affordable_shots(task, name, budget, setting.steps)):
        return np.full(len(seeds), np.inf)
    if setting.width is None:
        setting = setting._replace(width=default_width(task.start.size))
    (sizes, widths), random = setting.schedule(), np.random.default_rng(seeds.start)
    instances = _instances(workload, seeds)
    means = _descents(GRADIENTS[name], model, *instances, shots, task.sign * sizes, widths, random)
    return np.nan_to_num((task.sign * means - task.optimum) / abs(task.optimum), nan=np.inf)


def checked(workload: str) -> None:
    """Stop unless the model has the exact engine's mean at some random angles."""
    task, (model, circuits) = TASKS[workload](0), _model(workload, 0)
    random = np.random.default_rng(0)
    for x in random.uniform(1, 5, (3, *task.start.shape)):
        exact = np.mean([qml.QNode(f, _exact())(x) for f in task.circuits])
        found = _value(model, circuits, x.ravel(), _NEARLY_EXACT, random)
        np.testing.assert_allclose(found, exact, atol=5e-5)
