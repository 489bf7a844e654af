"""A tape's results from shots."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from pennylane.measurements import CountsMP, ExpectationMP, ProbabilityMP, SampleMP, VarianceMP
from pennylane.queuing import QueuingManager
from pennylane.tape import QuantumScript
from pennylane.wires import Wires

from ..engines.job import Outcomes
from ..frontend.lowering import Lowered
from ..frontend.values import as_values, levels
from ..gradients.estimators import Request, Source
from ..language import is_real
from .observables import terms, whole
from .parts import parts
from .processes import accepted
from .settings import settings


class Sampled:
    """The settings that a tape needs, and the way from their outcomes to its results."""

    def __init__(self, tape: QuantumScript) -> None:
        self.tape, self.lowered = tape, Lowered(tape)
        self.processes = [accepted(mp, sampled=True) for mp in tape.measurements]
        with QueuingManager.stop_recording():
            self.settings = settings(self.lowered, [parts(x, self.lowered) for x in self.processes])

    def requests(self, shots: int) -> list[Request]:
        """One for each setting."""
        return [Request(x.program, tuple(self.lowered.values), shots) for x in self.settings]

    def results(self, samples: Sequence[Outcomes], source: Source) -> list[Any]:
        """The result of each process, from the outcomes of `requests`."""
        results: list[Any] = [0.0] * len(self.processes)
        for setting, (rows, counts) in zip(self.settings, samples, strict=True):
            order = None  # of the shots, which all processes of a setting share
            for k in setting.parts:
                mp, values = self.processes[k], setting.read(k, rows)
                if isinstance(mp, ExpectationMP):
                    results[k] += _odds(counts) @ values
                elif isinstance(mp, VarianceMP):
                    results[k] = _odds(counts) @ (values - _odds(counts) @ values) ** 2
                elif isinstance(mp, ProbabilityMP):
                    results[k] = np.bincount(values, _odds(counts), self.size(k))
                elif isinstance(mp, CountsMP):
                    results[k] = self._counts(mp, values, counts)
                else:
                    if order is None:
                        order = source.random.permutation(np.repeat(np.arange(len(rows)), counts))
                    results[k] = self._from_samples(mp, values, order)
        return results

    def size(self, process: int) -> int:
        """The length of a list of probabilities."""
        return self.processes[process].shape(None, len(self.lowered.wires))[0]

    def _from_samples(self, mp: Any, values: np.ndarray, order: np.ndarray) -> Any:
        if not isinstance(mp, SampleMP):
            return mp.process_samples(values[order], mp.wires or Wires(self.lowered.wires))
        if mp.obs is not None or mp._eigvals is not None:
            return _rounded(values).astype(mp._dtype or float)[order]
        return values.astype(mp.numeric_type)[order]

    def _counts(self, mp: Any, values: np.ndarray, counts: np.ndarray) -> dict[Any, Any]:
        keys = _keys(mp, values)
        result = dict.fromkeys(_keys(mp, self._possible(mp, values)) if mp.all_outcomes else (), 0)
        for key, count in zip(keys, counts.tolist(), strict=True):
            result[key] = result.get(key, 0) + count
        return dict(sorted(result.items()))

    def _possible(self, mp: Any, values: np.ndarray) -> np.ndarray:
        if mp.mv is not None:
            listed = np.array(levels(as_values(mp.mv)))
            return listed if values.ndim == 2 else listed[:, 0]
        if values.ndim == 2:
            return np.array(list(product((0, 1), repeat=values.shape[1])))
        if mp.obs is None:
            return np.real(mp._eigvals)
        found = terms(mp.obs, self.lowered)
        coefficient, factors = found[0] if len(found) == 1 else whole(mp.obs, self.lowered)
        possible = np.array([coefficient.real])
        for factor in factors:
            possible = np.unique(np.outer(possible, factor.eigenvalues))
        return possible


def _odds(counts: np.ndarray) -> np.ndarray:
    if not counts.any():
        raise ValueError("No shot passed the postselection. Use more shots, or none.")
    return counts / counts.sum()


def _rounded(eigenvalues: np.ndarray) -> np.ndarray:
    """Without the rounding errors that would split one eigenvalue in two."""
    largest = np.abs(eigenvalues).max(initial=0)
    return np.round(eigenvalues, 11 - int(np.log10(largest or 1))) + 0.0


def _keys(mp: Any, values: np.ndarray) -> list[Any]:
    """As in PennyLane, a string of bits or a number. Values that are not bits get commas."""
    if mp.mv is None and values.ndim == 1:
        return _rounded(values).tolist()
    read = [] if mp.mv is None else as_values(mp.mv)
    if not any(is_real(x.reading.expr) for x in read):
        values = values.astype(np.int64)
    if values.ndim == 1:
        return values.tolist()
    bits = all(x.bounds[0] >= 0 and x.bounds[1] <= 1 for x in read) and values.dtype != float
    return [("" if bits else ",").join(map(str, row)) for row in values.tolist()]
