"""Time the gradient of a recurrent controller beside Torch by hand, in about a minute.

    pip install -e ".[benchmarks,frameworks]"
    python benchmarks/networks.py

Prints two tables of docs/performance.md, which also gives the method.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pennylane as qml
import torch
from reporting import Row, borrowed, duration, in_turns, machine, rounded, table

borrowed("demos", "case_studies")  # which the tests' programs import
controllers = borrowed("tests/support", "controllers")

SHOTS, LONG = 1000, 50  # the rounds of the sampled network
Model = Callable[..., torch.Tensor]


def _turned(zero: torch.Tensor, one: torch.Tensor, angle: torch.Tensor) -> tuple[torch.Tensor, ...]:
    cos, sin = torch.cos(angle / 2), torch.sin(angle / 2)
    return cos * zero - sin * one, sin * zero + cos * one


def all_branches(W: torch.Tensor, u: torch.Tensor, V: torch.Tensor) -> torch.Tensor:
    """The exact mean after 8 rounds. A row holds one branch's two real amplitudes."""
    h = torch.zeros(1, len(u), dtype=W.dtype)
    zero, one = _turned(1 + h[:, 0], h[:, 0], torch.tensor(1.0, dtype=W.dtype))
    for _ in range(8):
        turn, coupling = (h @ V.T + 0.8).T
        zero, one = _turned(zero, one, turn)
        zero = torch.cat([zero, torch.zeros_like(zero)])
        one = torch.cat([torch.cos(coupling / 2) * one, torch.sin(coupling / 2) * one])
        mixed = h @ W.T + 0.1
        h = torch.tanh(torch.cat([mixed, mixed + u]))
    return (zero**2 - one**2).sum()


def trajectories(W: torch.Tensor, u: torch.Tensor, V: torch.Tensor) -> torch.Tensor:
    """A row for each shot. The gradient includes each shot's score, with the mean as baseline."""
    h = torch.zeros(SHOTS, len(u), dtype=W.dtype)
    zero, one = _turned(1 + h[:, 0], h[:, 0], torch.tensor(1.0, dtype=W.dtype))
    logarithm = h[:, 0]
    for _ in range(LONG):
        turn, coupling = (h @ V.T + 0.8).T
        zero, one = _turned(zero, one, turn)
        clicks = torch.rand(SHOTS) < (torch.sin(coupling / 2) * one) ** 2
        zero = torch.where(clicks, 0.0, zero)
        one = torch.where(clicks, torch.sin(coupling / 2), torch.cos(coupling / 2)) * one
        norm = torch.sqrt(zero**2 + one**2)
        zero, one, logarithm = zero / norm, one / norm, logarithm + 2 * torch.log(norm)
        h = torch.tanh(h @ W.T + clicks[:, None] * u + 0.1)
    z = zero**2 - one**2
    return (z + (z - z.mean()).detach() * (logarithm - logarithm.detach())).mean()


def ours(rounds: int = 8, shots: int | None = None) -> Model:
    """network-n as a QNode."""
    circuit = partial(controllers.network, rounds=rounds)
    return qml.QNode(circuit, qml.device("qwhile.qubit"), shots=shots, diff_method="adjoint")


def weights(n: int) -> np.ndarray:
    """W, u and V as the rows of one matrix."""
    return np.vstack(controllers.weights(n))


def value(model: Model, numbers: np.ndarray) -> float:
    """The model's result alone."""
    rows = torch.tensor(numbers, requires_grad=True)
    return model(rows[:-3], rows[-3], rows[-2:]).item()


def gradient(model: Model, numbers: np.ndarray) -> np.ndarray:
    """The model's gradient, after its value."""
    rows = torch.tensor(numbers, requires_grad=True)
    model(rows[:-3], rows[-3], rows[-2:]).backward()
    return rows.grad.numpy()


def beside_torch() -> Iterator[Row]:
    """Our gradients beside Torch's, once they are seen to agree."""
    x, sampled = weights(30), ours(LONG, SHOTS)
    np.testing.assert_allclose(gradient(ours(), x), gradient(all_branches, x), atol=1e-12)
    draws = [np.array([gradient(f, x) for _ in range(20)]) for f in (sampled, trajectories)]
    variances = [each.var(axis=0, ddof=1).sum() for each in draws]
    assert np.sum((draws[0].mean(axis=0) - draws[1].mean(axis=0)) ** 2) < 5 * sum(variances) / 20
    for work, models, ratio in [
        ("8 rounds, exact", (ours(), all_branches), ""),
        ("50 rounds, 1,000 shots", (sampled, trajectories), rounded(variances[1] / variances[0])),
    ]:
        # Torch is up to twice as fast if nothing else runs between its calls.
        times = in_turns([partial(gradient, f) for f in models for _ in range(3)], x, 15)
        own, other = min(times[:3]), min(times[3:])
        yield work, duration(own), duration(other), rounded(other / own), ratio


def beside_the_value() -> Iterator[Row]:
    """The gradient's time over the value's, as the weights grow tenfold."""
    for work, model in ("8 rounds, exact", ours()), ("50 rounds, 1,000 shots", ours(LONG, SHOTS)):
        for x in weights(30), weights(98):
            alone, both = in_turns([partial(value, model), partial(gradient, model)], x, 7)
            yield work, f"{x.size:,}", duration(alone), duration(both), rounded(both / alone)


if __name__ == "__main__":
    print(machine())
    header = "Torch by hand", "its time over ours", "its variance over ours"
    table(("gradient of network-30", "qwhile.qubit", *header), beside_torch())
    table(("work", "weights", "value", "value and gradient", "ratio"), beside_the_value())
