"""Which measurement processes the devices accept, and the shapes that `jax.jit` must know."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from pennylane.exceptions import DeviceError
from pennylane.measurements import ProbabilityMP, SampleMeasurement, SampleMP, StateMeasurement
from pennylane.queuing import QueuingManager
from pennylane.tape import QuantumScript

from ..frontend.values import as_values, levels
from ..language import Const, Expr, is_real


class ValueProbabilities(ProbabilityMP):
    """PennyLane's own process expects one bit for each wire."""

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[int, ...]:
        return (len(levels(as_values(self.mv))),)


class ValueSamples(SampleMP):
    """PennyLane's own process expects integers."""

    @property
    def numeric_type(self) -> Any:
        real = any(is_real(value.reading.expr) for value in as_values(self.mv))
        return self._dtype or (float if real else int)

    def shape(self, shots: int | None = None, num_device_wires: int = 0) -> tuple[Any, ...]:
        return (shots, len(self.mv)) if isinstance(self.mv, Sequence) else (shots,)


def accepted(mp: Any, sampled: bool) -> Any:
    """The process, replaced by one of the above if it reads measurement values."""
    name = type(mp).__name__.removesuffix("MP")
    if sampled and not isinstance(mp, SampleMeasurement):
        raise DeviceError(
            f"The measurement {name} is not accepted with finite shots. Use expval, var, probs, "
            "sample or counts, or leave out the shots to get results of the state."
        )
    if not sampled and not isinstance(mp, StateMeasurement):
        way_out = "Give the QNode shots." if isinstance(mp, SampleMeasurement) else "Use expval."
        raise DeviceError(f"The measurement {name} is not accepted without shots. {way_out}")
    with QueuingManager.stop_recording():
        if mp.mv is not None and type(mp) is ProbabilityMP:
            return ValueProbabilities(obs=mp.mv)
        if mp.mv is not None and type(mp) is SampleMP:
            return ValueSamples(obs=mp.mv, dtype=mp._dtype)
    return mp


def with_accepted(
    tape: QuantumScript, reshape: bool
) -> tuple[list[QuantumScript], Callable[[Sequence[Any]], Any]]:
    """A transform: check every process. PennyLane cannot draw those that `reshape` puts in."""
    measurements = [accepted(mp, bool(tape.shots)) for mp in tape.measurements]
    if reshape and any(
        new is not old for new, old in zip(measurements, tape.measurements, strict=True)
    ):
        tape = tape.copy(measurements=measurements, trainable_params=tape.trainable_params)
    return [tape], lambda results: results[0]


def joint_level(mp: Any, exprs: Sequence[Expr]) -> tuple[Expr, int]:
    """The index of a process's values in the list of `qml.probs`, and that list's length."""
    listed = levels(as_values(mp.mv))
    index: Expr = Const(0)
    for expr, largest in zip(exprs, listed[-1], strict=True):
        index = index * (largest + 1) + expr
    return index, len(listed)
