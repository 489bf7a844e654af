"""Solvers for x = b + T(x), where T takes the states at a loop's heads once around it.

The work does not grow with the number of rounds. Dark states, which never leave the loop, would
make x infinite. They never reach a result either, so the solvers drop their block of x and keep
only their coherences with the other states, which the gradient needs.
"""

from collections.abc import Callable
from functools import cached_property
from math import prod

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import LinearOperator, gmres

from ..tensors import dagger, packed, unpacked

# T(x, backward), on arrays of shape (heads, ..., d, d); backward means the adjoint.
Round = Callable[[np.ndarray, bool], np.ndarray]

DIRECT_UNKNOWNS = 256
_MAX_DIRECT_UNKNOWNS = 4096
_NEVER = 1e-13  # a probability of leaving that rounding errors could explain
_DOUBLINGS = 44  # 2**44 rounds leave nothing of a state that leaves more readily
_KRYLOV_BYTES = 800 * 2**20


def _without(dark: np.ndarray | None, x: np.ndarray) -> np.ndarray:
    if dark is None:
        return x
    dark = dark.reshape(len(dark), *(1,) * (x.ndim - 3), *dark.shape[1:])
    return x - dark @ x @ dark


def _projector(matrix: np.ndarray, threshold: float) -> np.ndarray:
    """Onto the eigenvectors whose eigenvalues pass the threshold."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * (values > threshold)[..., None, :]) @ dagger(vectors)


class Doubling:
    """For T(x) = A x A†: Smith's method, which doubles the rounds covered at every step."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix, self.dark = matrix, None
        for _ in range(_DOUBLINGS):
            if np.linalg.norm(matrix) < 0.5:
                return
            matrix = matrix @ matrix
        self.dark = _projector(dagger(matrix) @ matrix, 1e-2)[None]

    def solve(self, b: np.ndarray, backward: bool) -> np.ndarray:
        """The fixed point."""
        x, power = _without(self.dark, b), dagger(self.matrix) if backward else self.matrix
        for _ in range(_DOUBLINGS + 6):
            x = x + _without(self.dark, power @ x @ dagger(power))
            if np.linalg.norm(power if self.dark is None else power - self.dark @ power) < 1e-8:
                break
            power = power @ power
        return x


class Linear:
    """For any T: a direct solve when it is small, and matrix-free GMRES when not."""

    def __init__(self, once: Round, heads: int, size: int) -> None:
        self.once, self.shape = once, (heads, size, size)
        self.unknowns = prod(self.shape)
        self.direct = self.unknowns <= DIRECT_UNKNOWNS
        self.dark = self._dark_states()

    def _dark_states(self) -> np.ndarray | None:
        """Grow the space of states that can leave, one round further back at a time."""
        identity = np.broadcast_to(np.eye(self.shape[1], dtype=complex), self.shape)
        reach, rank = identity - self.once(identity, True), -1
        while True:
            bright = _projector(reach, _NEVER)
            previous, rank = rank, round(np.einsum("hii", bright).sum().real)
            if rank == prod(self.shape[:2]):
                return None
            if rank <= previous:
                return identity - bright
            reach = bright + self.once(bright, True)

    def _step(self, x: np.ndarray, backward: bool) -> np.ndarray:
        rho = _without(self.dark, unpacked(x))
        return x - packed(_without(self.dark, self.once(rho, backward)))

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        rows = np.eye(self.unknowns)
        for start in range(0, self.unknowns, DIRECT_UNKNOWNS):
            chunk = rows[start : start + DIRECT_UNKNOWNS]
            images = self._step(chunk.reshape(-1, *self.shape).swapaxes(0, 1), False)
            chunk[:] = images.swapaxes(0, 1).reshape(chunk.shape)
        return lu_factor(rows.T, overwrite_a=True)

    def solve(self, b: np.ndarray, backward: bool) -> np.ndarray:
        """The fixed point."""
        target = packed(_without(self.dark, b)).ravel()
        x = None if self.direct else self._krylov(target, backward)
        if x is None and self.unknowns > _MAX_DIRECT_UNKNOWNS:
            raise ArithmeticError
        if x is None:
            self.direct, x = True, lu_solve(self._factors, target, trans=int(backward))
        return unpacked(x.reshape(self.shape))

    def _krylov(self, target: np.ndarray, backward: bool) -> np.ndarray | None:
        def step(x: np.ndarray) -> np.ndarray:
            return self._step(x.reshape(self.shape), backward).ravel()

        system = LinearOperator((self.unknowns,) * 2, step, dtype=float)
        longest = max(10, min(400, _KRYLOV_BYTES // target.nbytes))
        x, residual, restart = np.zeros_like(target), target, min(30, longest)
        while True:
            # Rounding in T(x) limits the residual; a rare exit makes x far larger than b.
            goal = 1e-13 * np.linalg.norm(target) + 2e-15 * np.linalg.norm(x)
            if (before := np.linalg.norm(residual)) <= goal:
                return x
            x = x + gmres(system, residual, rtol=1e-9, atol=goal / 2, restart=restart, maxiter=1)[0]
            residual = target - step(x)
            if (after := np.linalg.norm(residual)) > before / 2 and after <= 100 * goal:
                return x
            if after > before / 2 and restart == longest:
                return None
            if after > before / 100:
                restart = min(4 * restart, longest)
