"""Matrices in the form that the kernels of sparse vectors read."""

from typing import NamedTuple

import numpy as np

from ....language import Matrix
from ....language.caching import small_matrix_cache
from ...runtime.buffers import address
from ..tables import eigenspaces
from .layout import CANCELLED, OPERATOR, Form

_FLIP_ROUNDING = 1e-15  # how far rounding may take an entry of a matrix that is X


class _Entries(NamedTuple):
    """A matrix apart from its qubits. The fields are those of `OPERATOR`."""

    form: Form
    rows: np.ndarray
    entries: np.ndarray
    eigenvalues: np.ndarray = np.zeros(0)


class Operator:
    """A matrix on the qubits at the positions `targets`, the first most significant.

    Each control is a position with the bit that it must hold. Where one is off the operator is the
    identity, or 0 if it `vanishes`. With `rotates` it is exp(-i t matrix), for an angle t that the
    machine computes.
    """

    def __init__(
        self,
        matrix: Matrix,
        targets: tuple[int, ...],
        controls: tuple[tuple[int, int], ...] = (),
        vanishes: bool = False,
        rotates: bool = False,
    ) -> None:
        self._arrays = form, rows, entries, eigenvalues = _prepared(matrix, rotates)
        if form == Form.FLIP and (vanishes or len(controls) > 1):
            form = Form.MONOMIAL
        self.keeps_length = form != Form.GENERAL
        self._qubits = np.array([*targets, *(2 * q + bit for q, bit in controls)], np.int64)
        loses = form == Form.MONOMIAL and not rotates and (vanishes or not entries.all())
        fields = (
            *(form, len(targets), len(controls), address(self._qubits), vanishes, loses),
            *(address(rows), address(entries), len(eigenvalues), address(eigenvalues)),
        )
        self._record = np.array([fields], OPERATOR)
        self.address = address(self._record)


@small_matrix_cache(4096)
def operator_for(
    matrix: Matrix, targets: tuple[int, ...], controls: tuple[tuple[int, int], ...]
) -> Operator:
    """An operator that programs may share: one with a new noise strength has the same gates."""
    return Operator(matrix, targets, controls)


@small_matrix_cache(1024)
def _prepared(matrix: Matrix, rotates: bool) -> _Entries:
    if not np.isfinite(matrix.array).all():
        raise ValueError("A gate is not unitary: its matrix has entries that are not finite.")
    columns = np.arange(len(matrix.array), dtype=np.int64)
    if rotates:
        eigenvalues, projectors = eigenspaces(matrix)
        if matrix.is_diagonal:
            diagonals = np.array([x.diagonal() for x in projectors], complex)
            return _Entries(Form.MONOMIAL, columns, diagonals, eigenvalues)
        lists = np.array([_cleaned(x).T for x in projectors], order="C")
        return _Entries(Form.GENERAL, columns, lists, eigenvalues)
    array = _cleaned(matrix.array)
    if max(np.count_nonzero(array, axis=k).max() for k in (0, 1)) > 1:
        return _Entries(Form.GENERAL, columns, np.array(array.T, order="C"))
    rows = abs(array).argmax(axis=0).astype(np.int64)
    is_flip = array.shape == (2, 2) and abs(array - [[0, 1], [1, 0]]).max() < _FLIP_ROUNDING
    return _Entries(Form.FLIP if is_flip else Form.MONOMIAL, rows, array[rows, columns])


def _cleaned(array: np.ndarray) -> np.ndarray:
    """Without what rounding has left of zeros, as of cos(pi / 2)."""
    return np.where(abs(array) < CANCELLED * abs(array).max(), 0j, array)
