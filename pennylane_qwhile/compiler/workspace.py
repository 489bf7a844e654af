"""The further qubits and variables that writing a program as OpenQASM can take."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

from ..language import Block, Program, Var


class Workspace:
    """Hands out ancillas, which every user resets first, and variables with unused names."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._ancillas = 0
        self._names = {var.name for var in program.variables}
        self._numbers: dict[str, Iterator[int]] = defaultdict(lambda: count(1))

    def ancillas(self, number: int) -> tuple[int, ...]:
        """The first few ancillas."""
        self._ancillas = max(self._ancillas, number)
        first = len(self._program.qubits)
        return tuple(range(first, first + number))

    def variable(self, stem: str, real: bool = False) -> Var:
        """A new variable."""
        names = (f"{stem}_{k}" if k > 1 else stem for k in self._numbers[stem])
        name = next(name for name in names if name not in self._names)
        self._names.add(name)
        return Var(name, real)

    def bits(self, stem: str, number: int) -> tuple[Var, ...]:
        """New variables for the bits of a register, lowest first."""
        return tuple(self.variable(f"{stem}[{k}]") for k in range(number))

    def program(self, body: Block, *outputs: Var) -> Program:
        """The program with this body, the ancillas, and further outputs."""
        qubits = (*self._program.qubits, *(f"ancilla[{k}]" for k in range(self._ancillas)))
        outputs = (*self._program.outputs, *outputs)
        return replace(self._program, qubits=qubits, body=body, outputs=outputs)
