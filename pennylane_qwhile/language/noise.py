"""Closed forms of the standard noise channels on one qubit that relax it along Z.

They keep every digit of a strength of 0, of 1e-18 or of 1, and times enter only as ratios.
Each takes plain numbers or autograd's.
"""

from typing import NamedTuple

import autograd.numpy as anp
import numpy as np


class Relaxation(NamedTuple):
    """A channel that takes 1 to 0 with probability `down`, 0 to 1 with probability `up`, and
    multiplies the off-diagonal entries of the state by `coherence`.

    `dephasing` is (1 - up)(1 - down) - coherence², which that subtraction would round away.
    """

    down: float
    up: float
    coherence: float
    dephasing: float

    def kraus(self) -> list[np.ndarray]:
        """Kraus operators; the diagonal ones are a Cholesky factor of the Choi matrix's corners."""
        stays = np.sqrt(1 - self.up)
        if stays:
            kept, dephased = self.coherence / stays, self.dephasing / stays**2
        else:
            kept, dephased = 0.0, 1 - self.down
        return [
            np.diag([stays, kept]),
            np.diag([0, np.sqrt(np.maximum(dephased, 0))]),
            np.array([[0, np.sqrt(self.down)], [0, 0]]),
            np.array([[0, 0], [np.sqrt(self.up), 0]]),
        ]


def choi_change(down: float, up: float, coherence: float) -> np.ndarray:
    """The derivative of a `Relaxation`'s Choi matrix, given the derivatives of its numbers."""
    change = np.diag([-up, down, up, -down])
    change[0, 3] = change[3, 0] = coherence
    return change


def amplitude_damping(gamma: float, excited: float = 0.0) -> Relaxation:
    """Energy is exchanged, with probability `gamma`, with a bath that is at 1 with `excited`."""
    down, up = (1 - excited) * gamma, excited * gamma
    return Relaxation(down, up, anp.sqrt(1 - gamma), down * up)


def phase_damping(gamma: float) -> Relaxation:
    """The environment learns, with probability `gamma`, that the qubit is at 1."""
    return Relaxation(0.0, 0.0, anp.sqrt(1 - gamma), gamma)


def reset_error(to_zero: float, to_one: float) -> Relaxation:
    """The qubit is reset to 0 or to 1, with these probabilities."""
    either = to_zero + to_one
    return Relaxation(to_zero, to_one, 1 - either, (1 - either) * either + to_zero * to_one)


def thermal_relaxation(excited: float, t1: float, t2: float, time: float) -> Relaxation:
    """Populations relax towards `excited` at the rate 1 / t1, and coherences decay at 1 / t2."""
    relaxed = -anp.expm1(-time / t1)
    down, up = (1 - excited) * relaxed, excited * relaxed
    pure = -anp.exp(-time / t1) * anp.expm1(time / t1 - 2 * time / t2)
    return Relaxation(down, up, anp.exp(-time / t2), down * up + pure)
