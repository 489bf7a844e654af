"""A tape, lowered. Nothing after this step looks at a tape."""

from collections.abc import Sequence
from dataclasses import replace

from pennylane.queuing import QueuingManager
from pennylane.tape import QuantumScript

from ..compiler.tangents import in_steps, with_tangents
from ..language import Block, Program, Var
from .lowering import Lowered
from .measurements import TerminalMeasurement, accepted


class Circuit:
    """A program, its parameters' values, its wires' labels, and the measurements at its end.

    `sampled` says whether those are to come from shots. With None, both kinds are taken. If the
    circuit is `trained`, then `trainable` has the program's parameter for each of the tape's
    trainable numbers, and variables and channels come with their derivatives by them.
    """

    def __init__(
        self, tape: QuantumScript, sampled: bool | None = None, trained: bool = False
    ) -> None:
        numbers = tape.trainable_params if trained else []
        lowered = Lowered(tape, set(numbers))
        with QueuingManager.stop_recording():
            processes = [accepted(mp, sampled) for mp in tape.measurements]
            self.measurements = [TerminalMeasurement(mp, lowered) for mp in processes]
        self.program, self.wires = lowered.program(), lowered.wires
        self.values, self.trainable = tuple(lowered.values), list(map(lowered.parameter, numbers))
        if self.trainable:
            self._differentiate(lowered.places)

    def _differentiate(self, places: dict[int, str]) -> None:
        results = [value for x in self.measurements for value in x.values]
        self.program, results = with_tangents(self.program, set(self.trainable), results)
        if in_values := places.keys() & self.trainable:
            for index in sorted(in_steps(self.program, results) & in_values):
                raise ValueError(
                    f"The trainable number at {places[index]} reaches a condition, an index or a "
                    "rounding. Those change in steps, so there is no derivative by it. Make it a "
                    "constant (requires_grad=False), or let it set the angle of a measured qubit."
                )
        remaining = iter(results)
        for x in self.measurements:
            x.values = tuple(next(remaining) for _ in x.values)

    def ending_in(self, ending: Block, outputs: Sequence[Var]) -> Program:
        """The program with further statements and with outputs."""
        return replace(self.program, body=self.program.body + ending, outputs=tuple(outputs))
