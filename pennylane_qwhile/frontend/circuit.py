"""A tape, lowered. Nothing after this step looks at a tape."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from pennylane.queuing import QueuingManager
from pennylane.tape import QuantumScript

from ..language import Block, Program, Var
from .lowering import Lowered
from .measurements import TerminalMeasurement, accepted


class Circuit:
    """A program, its parameters' values, its wires' labels, and the measurements at its end.

    `sampled` says whether those are to come from shots. With None, both kinds are taken.
    """

    def __init__(self, tape: QuantumScript, sampled: bool | None = None) -> None:
        lowered, self._trainable = Lowered(tape), tape.trainable_params
        with QueuingManager.stop_recording():
            processes = [accepted(mp, sampled) for mp in tape.measurements]
            self.measurements = [TerminalMeasurement(mp, lowered) for mp in processes]
        self.program, self.wires = lowered.program(), lowered.wires
        self.values, self.parameter = tuple(lowered.values), lowered.parameter

    @cached_property
    def trainable(self) -> list[int]:
        """The program's parameter for each of the tape's trainable numbers."""
        return list(map(self.parameter, self._trainable))

    def ending_in(self, ending: Block, outputs: Sequence[Var]) -> Program:
        """The program with further statements and with outputs."""
        return replace(self.program, body=self.program.body + ending, outputs=tuple(outputs))
