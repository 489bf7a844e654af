"""Time a batch of inputs beside Torch by hand and `default.qubit`, in about half a minute.

    pip install -e ".[benchmarks,frameworks]"
    python benchmarks/batches.py

Prints a table of docs/performance.md, which also gives the method.
"""

from collections.abc import Callable, Iterator
from functools import partial, reduce

import jax
import numpy as np
import pennylane as qml
import torch
from reporting import Row, duration, in_turns, machine, rounded, table

import pennylane_qwhile as qw

jax.config.update("jax_enable_x64", True)

RANDOM = np.random.default_rng(1)
INPUTS, WEIGHTS = RANDOM.uniform(0, np.pi, (100, 4)), RANDOM.uniform(0, 2 * np.pi, (2, 5, 3))
LABELS = np.sign(np.cos(INPUTS[:, 0]))
ROUNDS = 300  # of the loop that is written by hand

Model = Callable[..., object]


def layers(weights: object, inputs: object) -> None:
    """The gates of one attempt."""
    qml.AngleEmbedding(inputs, range(4))
    qml.StronglyEntanglingLayers(weights, range(5))


def once(weights: object, inputs: object) -> object:
    """The classifier without its loop."""
    layers(weights, inputs)
    return qml.expval(qml.Z(0))


def classifier(weights: object, inputs: object) -> object:
    """Repeat the layers until wire 4 measures 1."""

    @qw.repeat_until
    def attempt() -> object:
        layers(weights, inputs)
        return qml.measure(4, reset=True)

    attempt()
    return qml.expval(qml.Z(0))


def by_hand(weights: torch.Tensor, inputs: torch.Tensor) -> torch.Tensor:
    """The same mean from the two Kraus operators on wires 0 to 3, all inputs at once."""
    cos, sin = torch.cos(inputs / 2) + 0j, -1j * torch.sin(inputs / 2)
    rotations = torch.stack([cos, sin, sin, cos], -1).reshape(-1, 4, 2, 2).unbind(1)

    def kron(a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
        return torch.einsum("bij,bkl->bikjl", a, b).reshape(len(a), 2 * a.shape[1], -1)

    unitary = torch.eye(32, dtype=torch.complex128)
    for layer, ring in zip(weights, RINGS, strict=True):
        unitary = ring @ reduce(torch.kron, qml.Rot.compute_matrix(*layer.T).contiguous()) @ unitary
    again, done = (unitary[k::2, ::2] @ reduce(kron, rotations) for k in (0, 1))
    state, states = torch.eye(16, 1, dtype=torch.complex128).expand(len(inputs), 16, 1), []
    for _ in range(ROUNDS):
        states.append(state)
        state = again @ state
    final = done @ torch.cat(states, -1)
    probabilities = (final.real**2 + final.imag**2).sum(-1)
    return probabilities[:, :8].sum(1) - probabilities[:, 8:].sum(1)


def _ring(step: int) -> torch.Tensor:
    gates = [qml.CNOT([wire, (wire + step) % 5]) for wire in range(5)]
    return torch.tensor(qml.matrix(qml.tape.QuantumScript(gates), range(5)) + 0j)


RINGS = [_ring(1), _ring(2)]


def under_torch(model: Model) -> Callable[[np.ndarray], np.ndarray]:
    """The gradient of the squared loss by the weights."""

    def gradient(numbers: np.ndarray) -> np.ndarray:
        weights = torch.tensor(numbers, requires_grad=True)
        ((model(weights, torch.tensor(INPUTS)) - torch.tensor(LABELS)) ** 2).mean().backward()
        return weights.grad.numpy()

    return gradient


def under_autograd(model: Model) -> Callable[[np.ndarray], np.ndarray]:
    """The gradient of the squared loss by the weights."""
    gradient = qml.grad(lambda weights: qml.numpy.mean((model(weights, INPUTS) - LABELS) ** 2))
    return lambda numbers: gradient(qml.numpy.array(numbers))


def under_jax(model: Model) -> Callable[[np.ndarray], np.ndarray]:
    """The gradient of the squared loss by the weights, compiled, with the inputs as an argument."""
    gradient = jax.jit(jax.grad(lambda w, x: ((model(w, x) - LABELS) ** 2).mean()))
    return lambda numbers: np.asarray(gradient(numbers, INPUTS))


def rows() -> Iterator[Row]:
    """Each of our gradients beside its peer's, once they are seen to agree."""
    ours = partial(qml.QNode, device=qml.device("qwhile.qubit"))
    hand, theirs = under_torch(by_hand), under_torch(qml.QNode(once, qml.device("default.qubit")))
    for work, gradient, name, peer in [
        ("classifier, under Torch", under_torch(ours(classifier)), "Torch by hand", hand),
        ("classifier, under autograd", under_autograd(ours(classifier)), "Torch by hand", hand),
        ("classifier, under `jax.jit`", under_jax(ours(classifier)), "Torch by hand", hand),
        ("without its loop, under Torch", under_torch(ours(once)), "default.qubit", theirs),
    ]:
        np.testing.assert_allclose(gradient(WEIGHTS), peer(WEIGHTS), atol=1e-6)
        own, other = in_turns([gradient, peer], WEIGHTS, 9)
        yield work, duration(own), f"{name}: {duration(other)}", rounded(other / own)


if __name__ == "__main__":
    print(machine())
    table(("exact gradient", "qwhile.qubit", "peer", "the peer's time over ours"), rows())
