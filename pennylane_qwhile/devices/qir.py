"""The device for machines that run adaptive QIR."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pennylane.devices import ExecutionConfig
from pennylane.devices.modifiers import single_tape_support
from pennylane.tape import QuantumScript

from ..engines.qir import LostShots, Machine
from ..formats.interface import ITERATION_LIMIT
from ..frontend.refusals import UnsupportedDeviceError
from .device import QWhileDevice
from .simulation import Simulation


@single_tape_support
class QIRDevice(QWhileDevice):
    """`qwhile.qir`: every shot is a run of adaptive QIR that computes with integers only.

    Args:
        wires: The wires that circuits may use, or their number. By default, any.
        shots: Deprecated by PennyLane: give the shots to the QNode.
        runner: `"qdk"` for Microsoft's simulator, `"selene"` for Quantinuum's emulator, or a
            function that takes a list of jobs and returns each job's shots, as a list or as text
            in QIR's output schema.
        runner_options: Further keyword arguments for the function, or for Selene's `run_shots`.
        lost_shots: What to do when the runner reports that a shot was lost: `"error"`, or `"drop"`
            to warn and go on with the others, which can bias the result.
        seed: Fixes the seeds of the jobs, and so the results of both simulators.
        iteration_limit: A shot that runs one loop for more rounds ends, and raises
            `NonTerminationError`.

    Examples:
        >>> @qml.qnode(qml.device("qwhile.qir", seed=1), shots=100)
        ... def until_one():
        ...     @qw.repeat_until
        ...     def toss():
        ...         qml.H(0)
        ...         return qml.measure(0)
        ...     toss()
        ...     return qml.counts(wires=0)
        >>> until_one()
        {'1': 100}
    """

    name, _engine = "qwhile.qir", "qir"

    def __init__(
        self,
        wires: Any = None,
        shots: Any = None,
        *,
        runner: str | Callable[..., Any] = "qdk",
        runner_options: Mapping[str, Any] | None = None,
        lost_shots: LostShots = "error",
        seed: Any = None,
        iteration_limit: int = ITERATION_LIMIT,
    ) -> None:
        super().__init__(wires, shots, seed=seed, iteration_limit=iteration_limit)
        self._runner = Machine(runner, runner_options, lost_shots)

    def execute(
        self, circuits: Sequence[QuantumScript], execution_config: ExecutionConfig | None = None
    ) -> tuple[Any, ...]:
        if not all(tape.shots for tape in circuits):
            raise UnsupportedDeviceError(
                "qwhile.qir runs shots, as a machine does. Give the QNode some, or use "
                "qwhile.qubit for exact results."
            )
        return super().execute(circuits, execution_config)

    def _track(self, simulation: Simulation | None = None, **totals: Any) -> None:
        if simulation is not None and simulation.executions:
            totals["jobs"] = simulation.executions
        super()._track(simulation, **totals)
