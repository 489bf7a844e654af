"""From what a runner returns to outcomes. A shot's last output is a checksum of the others."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...compiler.integers import Integral
from ...language import Assign, Discard, FreshNames, Statement, evaluate, op, total
from ..job import Job, Outcomes, combine, stopped

_PRIME = 65_521


def as_list(reply: Any) -> list[Any] | None:
    """The entries of a sequence or an iterator. Counts in a dictionary are no list of shots."""
    is_ordered = isinstance(reply, Iterable) and not isinstance(reply, str | bytes | Mapping | set)
    return list(reply) if is_ordered else None


class Sealed:
    """A job's program with the checksum, which shows a reply of another job or in another order."""

    def __init__(self, job: Job, compiled: Integral) -> None:
        (program, self._readout), self.job = compiled, job
        self._outputs, check = program.outputs, FreshNames(program.variables).variable("checksum")
        summands = [op("%", x, _PRIME) * (2 * k + 3) for k, x in enumerate(self._outputs)]
        self._checksum = total(summands) + (2**30 + job.seed % 2**29)
        seal = Assign(check, self._checksum)

        def rule(s: Statement) -> tuple[Statement, ...]:
            return (seal, s) if isinstance(s, Discard) else (s,)

        program = program.rewritten(rule)
        self.program = replace(program, body=(*program.body, seal), outputs=(*self._outputs, check))

    def outcomes(self, shots: list[Any] | None) -> Outcomes:
        """The outcomes of the job's own program."""
        rows = self._rows(shots)
        rows, counts = combine([Outcomes(rows, np.ones(len(rows), np.int64))])
        columns = dict(zip(self._outputs, rows.T, strict=False))
        if np.any(wrong := evaluate(self._checksum, (), columns) != rows[:, -1]):
            raise self._fault(
                f"the checksum fails in {counts[wrong].sum():,} shot(s). They belong to another "
                "job, or their outputs are changed or not in the order in which they were recorded"
            )
        if (status := int(rows[:, 0].max())) > 0:
            raise stopped(self.job, status)
        if counts.sum() != self.job.shots:
            raise self._fault(f"it has {counts.sum():,} shot(s), not {self.job.shots:,}")
        ended = rows[:, 0] == 0
        values = np.zeros((len(rows), len(self._readout)))
        for k, expr in enumerate(self._readout):
            values[:, k] = evaluate(expr, (), columns)
        return combine([Outcomes(values[ended], counts[ended])])

    def _rows(self, shots: list[Any] | None) -> np.ndarray:
        if not shots:
            raise self._fault("it is no list of shots" if shots is None else "it has no shots")
        width = len(self.program.outputs)
        try:
            rows = np.array(shots)
        except ValueError:  # of unequal lengths
            rows = np.zeros(0)
        is_table = rows.shape == (len(shots), width) and rows.dtype.kind in "iuf"
        if not (is_table and np.all(np.isfinite(rows)) and np.all(rows == np.round(rows))):
            raise self._fault(f"each shot must be a sequence of {width} integers, its outputs")
        return rows.astype(float)

    def _fault(self, reason: str) -> ValueError:
        return ValueError(f"The runner's reply to a job of qwhile.qir can't be used: {reason}.")
