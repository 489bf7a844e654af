"""A broadcast tape: lowered once, run for all its entries, and its results stacked.

Without shots, pieces of the batch go to the exact engine whole. With shots, each entry has jobs of
its own, which share one compiled program.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from pennylane.measurements import Shots
from pennylane.typing import Result

from ..engines.exact import OneByOne
from ..engines.flat import SingularAngle
from ..frontend.lowering.circuit import Circuit
from .diff_methods import Method
from .simulation import Simulation

Index: TypeAlias = int | slice  # one entry of the batch, or a piece of it

# The entries of a piece: so few that a stack of its density matrices stays in the cache.
_PIECE_BYTES, _MAX_PIECE = 2**21, 512


class BatchSimulation:
    """Has the methods of a `Simulation`, for a circuit that is broadcast.

    Every array in what they take and give has a first axis for the entries.
    """

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation

    def results(self, circuit: Circuit, shots: Shots) -> Result:
        """The results, nested by shots and measurement. All jobs go to the runner at once."""
        if not shots:
            return _in_pieces(circuit, shots, lambda part, _: self._simulation.results(part, shots))
        entries = [circuit.entry(k).values for k in range(circuit.batch_size or 1)]
        return _joined(self._simulation.sampled_results(circuit, shots, entries), _stack)

    def jacobian(self, circuit: Circuit, shots: Shots, method: Method) -> Result:
        """The derivatives, nested by shots, measurement and parameter.

        An entry depends on no other's inputs. So for a broadcast parameter this gives only the
        derivative of each entry by its own number.
        """
        return _in_pieces(
            circuit, shots, lambda part, _: self._simulation.jacobian(part, shots, method)
        )

    def vjp(
        self, circuit: Circuit, shots: Shots, method: Method, dys: Result
    ) -> tuple[Result, ...]:
        """The derivatives of the results weighted by `dys`, each in its parameter's shape."""

        def vjp_of(part: Circuit, index: Index) -> Result:
            own = _taken(dys, index)
            if _is_zero(own):  # as in all but one entry, for a row of a Jacobian
                return tuple(np.zeros((len(part.trainable), *part.batch_shape)))
            return self._simulation.vjp(part, shots, method, own)

        pairs = zip(circuit.trainable, _in_pieces(circuit, shots, vjp_of), strict=True)
        return tuple(x if index in circuit.broadcast else x.sum() for index, x in pairs)


def _in_pieces(
    circuit: Circuit, shots: Shots, compute: Callable[[Circuit, Index], Result]
) -> Result:
    """What `compute` gives for the whole batch: from pieces if it can, or else entry by entry."""
    count, pieces = circuit.batch_size or 1, []
    size = min(max(_PIECE_BYTES // (16 * 4 ** len(circuit.program.qubits)), 1), _MAX_PIECE)
    for start in range(0, count, size):
        piece = slice(start, min(start + size, count))
        if not shots and circuit.broadcast and piece.stop - start > 1:
            try:
                pieces.append(compute(circuit.entry(piece), piece))
                continue
            except (OneByOne, SingularAngle):
                pass
        singles = [compute(circuit.entry(k), k) for k in range(start, piece.stop)]
        pieces.append(_joined(singles, _stack))
    return _joined(pieces, np.concatenate)


def _joined(parts: Sequence[Result], join: Callable[[Sequence[Result]], Result]) -> Result:
    """Equally nested tuples as one, in which `join` has combined the arrays of each place."""
    if isinstance(parts[0], tuple):
        return tuple(_joined(x, join) for x in zip(*parts, strict=True))
    return join(parts)


def _stack(entries: Sequence[Result]) -> np.ndarray:
    if len(set(map(np.shape, entries))) > 1:
        raise ValueError(
            "The entries of this batch have different numbers of shots left after a postselection, "
            "so their samples make no array. Use qml.counts, or call the QNode for each entry."
        )
    return np.stack(entries)


def _taken(dys: Result, index: Index) -> Result:
    if isinstance(dys, tuple | list):
        return tuple(_taken(x, index) for x in dys)
    return np.asarray(dys)[index]


def _is_zero(dys: Result) -> bool:
    return all(map(_is_zero, dys)) if isinstance(dys, tuple) else not np.any(dys)
