"""Loops with classical controllers, and the same written by hand over all their branches."""

import autograd.numpy as anp
import numpy as np
import pennylane as qml
from catalogue import toss

import pennylane_qwhile as qw


def weights(n, seed=0):
    """W, u and V of network-n."""
    random = np.random.default_rng(seed)
    return (
        random.normal(size=(n, n)) / n**0.5,
        random.normal(size=n),
        random.normal(size=(2, n)) / n**0.5,
    )


def network(W, u, V, rounds=8, tanh=np.tanh):
    """A recurrent network reads weak measurements of a qubit, and picks the next angles."""
    qml.RY(1.0, 0)
    h, k = qw.Variable(np.zeros(len(u))), qw.Counter()

    @qw.while_loop(lambda: k < rounds)
    def step():
        a = V @ h + 0.8
        qml.RY(a[0], 0)
        qml.CRY(a[1], [0, 1])
        m = qml.measure(1, reset=True)
        h.set(tanh(W @ h + m * u + 0.1))
        k.increment()

    step()
    return qml.expval(qml.Z(0))


def network_by_hand(W, u, V, rounds=8):
    """The mean of `network`, for autograd. A row holds one branch's two real amplitudes."""
    zero, one, h = anp.cos(np.array([0.5])), anp.sin(np.array([0.5])), np.zeros((1, len(u)))
    for _ in range(rounds):
        turn, coupling = (h @ V.T + 0.8).T / 2
        zero, one = (
            anp.cos(turn) * zero - anp.sin(turn) * one,
            anp.sin(turn) * zero + anp.cos(turn) * one,
        )
        zero = anp.concatenate([zero, 0 * zero])
        one = anp.concatenate([anp.cos(coupling) * one, anp.sin(coupling) * one])
        h = anp.tanh(anp.concatenate([h @ W.T, h @ W.T + u]) + 0.1)
    return anp.sum(zero**2 - one**2)


def two_units(W):
    """At W = [[0.5, -0.3], [0.2, 0.4]] the mean is 3.7492851, its derivative by W00 0.5265103."""
    h, k, ones = qw.Variable([0.0, 0.0]), qw.Counter(), qw.Variable(0)

    @qw.while_loop(lambda: k < 8)
    def step():
        m = toss(1 + h[0] - h[1])
        h.set(np.tanh(W @ h + m * np.array([1, -1]) + np.array([0.1, 0.2])))
        ones.set(ones + m)
        k.increment()

    step()
    return qml.expval(ones)


def decision(threshold):
    """At a threshold of 3 the cost is 0.1594049, and its derivative -0.03422933."""
    d = qw.Variable(0)

    @qw.repeat_until
    def look():
        d.set(d + 2 * toss(np.pi / 2 + 0.4) - 1)
        return qw.random.bernoulli(1 / (1 + np.exp(-2 * (abs(d) - threshold))))

    return qml.expval(0.01 * look() + (d < 0) + 0.5 * (d == 0))


def phase_estimation(rounds, step=np.e**-0.5):
    """Granade and Wiebe's random walk. The mean squared errors are in `PHASE_ERRORS`."""
    phi, mu, sigma, k = qw.random.normal(0, 1), qw.Variable(0.0), qw.Variable(1.0), qw.Counter()

    @qw.while_loop(lambda: k < rounds)
    def experiment():
        m = toss((phi - mu) / sigma + np.pi / 2)
        mu.set(mu + (2 * m - 1) * sigma * step)
        sigma.set(sigma * np.sqrt(1 - 1 / np.e))
        k.increment()

    experiment()
    return qml.expval((mu - phi) ** 2)


PHASE_ERRORS = {1: 0.6321206, 2: 0.4475440, 6: 0.2036922}
