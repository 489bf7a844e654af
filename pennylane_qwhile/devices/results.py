"""Transforms for a tape's results: which a device takes, and trainable coefficients in them."""

from collections.abc import Sequence
from itertools import islice

import pennylane as qml
from pennylane.measurements import ExpectationMP, MeasurementProcess
from pennylane.queuing import QueuingManager
from pennylane.tape import QuantumScript
from pennylane.typing import Result, TensorLike

from ..frontend.lowering.measurements import accepted
from ..frontend.lowering.preparation import Transformed, only_result


def with_accepted(tape: QuantumScript, reshape: bool) -> Transformed:
    """A transform: check every process. PennyLane cannot draw those that `reshape` puts in."""
    measurements = [accepted(mp, bool(tape.shots)) for mp in tape.measurements]
    if reshape and any(
        new is not old for new, old in zip(measurements, tape.measurements, strict=True)
    ):
        tape = tape.copy(measurements=measurements, trainable_params=tape.trainable_params)
    return [tape], only_result


def with_constant_observables(tape: QuantumScript) -> Transformed:
    """A transform: take trainable coefficients out of expectation values, into classical sums."""
    with QueuingManager.stop_recording():
        sums = [_terms(mp) for mp in tape.measurements]
    if all(coefficients is None for coefficients, _ in sums):
        return [tape], only_result
    new = tape.copy(measurements=[mp for _, parts in sums for mp in parts])
    new.trainable_params = qml.math.get_trainable_indices(new.get_parameters(trainable_only=False))

    def combine(result: Result) -> Result:
        remaining = iter(result if len(new.measurements) > 1 else [result])
        totals = tuple(
            next(remaining)
            if coefficients is None
            else sum(
                c * x for c, x in zip(coefficients, islice(remaining, len(parts)), strict=True)
            )
            for coefficients, parts in sums
        )
        return totals if len(totals) > 1 else totals[0]

    if tape.shots.has_partitioned_shots:
        return [new], lambda results: tuple(map(combine, results[0]))
    return [new], lambda results: combine(results[0])


def _terms(mp: MeasurementProcess) -> tuple[Sequence[TensorLike] | None, list[MeasurementProcess]]:
    if (
        type(mp) is ExpectationMP
        and mp.obs is not None
        and any(map(qml.math.requires_grad, mp.obs.data))
    ):
        try:
            coefficients, observables = mp.obs.terms()
        except qml.exceptions.TermsUndefinedError:
            return None, [mp]
        return list(map(qml.math.real, coefficients)), list(map(ExpectationMP, observables))
    return None, [mp]
