"""Settings: the bases in which one kind of shot ends, and what can be read from it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..frontend.lowering import Lowered
from ..language import Expr, Measure, Program, Statement, Var, evaluate, variables_in
from ..language.editing import change_of_basis, into_z_basis
from .observables import Basis

_REGISTER = 32  # qubits in one outcome, which must stay exact as a double


class Shots(NamedTuple):
    """Rows of a setting's outputs."""

    setting: Setting
    rows: np.ndarray

    def value(self, expr: Expr) -> np.ndarray:
        """A measurement value in each row."""
        columns = dict(zip(self.setting.program.outputs, self.rows.T, strict=True))
        result = np.broadcast_to(evaluate(expr, (), columns), len(self.rows))
        if not np.isfinite(result).all():
            raise ValueError("A result is infinite or NaN in some shots: it divides by zero.")
        return result

    def bits(self, qubits: Sequence[int]) -> np.ndarray:
        """The final outcomes of these qubits, one column each."""
        result = np.empty((len(self.rows), len(qubits)), np.int64)
        for k, qubit in enumerate(qubits):
            var, shift = self.setting.places[qubit]
            column = self.rows[:, self.setting.program.outputs.index(var)]
            result[:, k] = column.astype(np.int64) >> shift & 1
        return result

    def level(self, qubits: Sequence[int]) -> np.ndarray:
        """The same as one integer, the first qubit most significant."""
        return self.bits(qubits) @ (1 << np.arange(len(qubits)))[::-1]


class Part(NamedTuple):
    """A function of a shot, with the bases and the expressions that it needs, and its formula.

    Its absolute value is at most `largest`.
    """

    bases: tuple[Basis, ...]
    exprs: tuple[Expr, ...]
    function: Callable[[Shots], np.ndarray]
    text: str
    largest: float = 1.0


def compatible(bases: Iterable[Basis]) -> bool:
    """Whether one shot can measure them all."""
    chosen: dict[int, Basis] = {}
    return all(chosen.setdefault(q, basis) == basis for basis in bases for q in basis.qubits)


class Setting:
    """Parts that can share their shots, by the number of their measurement process."""

    def __init__(self, lowered: Lowered) -> None:
        self.lowered = lowered
        self.bases: dict[Basis, None] = {}
        self.parts: dict[int, list[Part]] = {}

    def take(self, process: int, part: Part) -> bool:
        """Add the part, if it fits."""
        if fits := compatible([*self.bases, *part.bases]):
            self.bases.update(dict.fromkeys(part.bases))
            self.parts.setdefault(process, []).append(part)
        return fits

    @cached_property
    def registers(self) -> dict[Var, tuple[int, ...]]:
        """The variables that take the final outcomes, with their qubits."""
        qubits = sorted(q for basis in self.bases for q in basis.qubits)
        starts = enumerate(range(0, len(qubits), _REGISTER))
        return {Var(f"bits{k}"): tuple(qubits[i : i + _REGISTER]) for k, i in starts}

    @cached_property
    def places(self) -> dict[int, tuple[Var, int]]:
        """For each measured qubit, its variable and its bit there."""
        registers = self.registers.items()
        return {q: (var, i) for var, qubits in registers for i, q in enumerate(reversed(qubits))}

    @cached_property
    def program(self) -> Program:
        """The tape's program, ending in this setting's measurements."""
        ending: list[Statement] = []
        for qubits, vectors in self.bases:
            if isinstance(vectors, str):
                ending += into_z_basis(vectors, qubits[0])
            else:
                ending += change_of_basis(vectors.array.conj().T, qubits)
        ending += (Measure(var, qubits) for var, qubits in self.registers.items())
        exprs = (x for parts in self.parts.values() for part in parts for x in part.exprs)
        return self.lowered.program(tuple(ending), (*variables_in(*exprs), *self.registers))

    def read(self, process: int, rows: np.ndarray) -> np.ndarray:
        """The sum of a process's parts in each row."""
        first, *rest = (part.function(Shots(self, rows)) for part in self.parts[process])
        return sum(rest, first)


def settings(lowered: Lowered, parts: Sequence[Sequence[Part]]) -> list[Setting]:
    """Put each process's parts into the first setting that they fit."""
    result: list[Setting] = []
    for process, own in enumerate(parts):
        for part in own:
            if not any(setting.take(process, part) for setting in result):
                result.append(Setting(lowered))
                result[-1].take(process, part)
    return result
