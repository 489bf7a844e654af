"""`qw.analyze`: whether a program ends, how long it runs, and how noisy its gradient can be."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pennylane as qml

from ..devices.diff_methods import name_of
from ..engines.exact import survivals
from ..errors import UnsupportedValueError
from ..frontend.lowering.circuit import Circuit
from ..gradients.differential.occurrences import loop_count, running_count
from ..gradients.options import EstimatorOptions
from .arguments import Chain
from .loops import LoopAnalysis, counted
from .moments import NoBound, bounds


@dataclass(frozen=True)
class Analysis:
    """The result of `analyze`. It prints as a table.

    Attributes:
        running_count: The paper's RC, for the entry of an argument that has the largest.
        loop_count: The paper's LC.
        termination_probability: The probability that a shot ends.
        loops: A `LoopAnalysis` for each loop.
        decay_rate: The largest of the loops' decay rates, the paper's epsilon.
        survival: A pair (epsilon, N), the premise of the bounds: from no state does a loop last N
            rounds with a probability above epsilon.
        second_moment_bound: Appendix B's bound for one shot of "eul", by any entry of an argument.
        fourth_moment_bound: Theorem B.3's bound on the fourth moment of such a shot.
        notes: Why a figure is None.
    """

    running_count: int
    loop_count: int
    termination_probability: float
    loops: tuple[LoopAnalysis, ...]
    decay_rate: float | None = None
    survival: tuple[float, int] | None = None
    second_moment_bound: float | None = None
    fourth_moment_bound: float | None = None
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        premise = self.survival and "at most {:.4g} after {} round(s)".format(*self.survival)
        summary = [
            ("running count", self.running_count),
            ("loop count", self.loop_count),
            ("termination probability", self.termination_probability),
            ("decay rate (not a bound)", self.decay_rate),
            ("survival from any state", premise),
            ("bound on the second moment", self.second_moment_bound),
            ("bound on the fourth moment", self.fourth_moment_bound),
        ]
        loops = [
            (x.where, x.mean_entries, x.mean_rounds, x.variance_rounds, x.decay_rate)
            for x in self.loops
        ]
        header = ("loop", "mean entries", "mean rounds", "variance", "decay rate")
        blocks = [table(summary), table([header, *loops]) if loops else "", "\n".join(self.notes)]
        return "\n\n".join(filter(None, blocks))


def table(rows: Sequence[Sequence[object]]) -> str:
    """Aligned columns, with a dash for None."""
    cells = [
        ["-" if x is None else f"{x:.6g}" if isinstance(x, float) else str(x) for x in row]
        for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def analyze(qnode: qml.QNode) -> Callable[..., Analysis]:
    """Analyse a QNode's loops exactly, and bound the noise of its "eul" gradient.

    The bounds are for the QNode's `gradient_kwargs` if its `diff_method` is "eul", and otherwise
    for the defaults. It takes no shots, and has the limits of exact results.

    Args:
        qnode: A QNode.

    Returns:
        A function that takes the QNode's arguments and returns an `Analysis`.

    Examples:
        >>> @qml.qnode(qml.device("qwhile.qubit"))
        ... def retry(theta):
        ...     @qw.repeat_until
        ...     def toss():
        ...         qml.RY(theta, 0)
        ...         return qml.measure(0, reset=True)
        ...     toss()
        ...     return qml.expval(qml.Z(0))
        >>> [loop] = qw.analyze(retry)(np.pi / 2).loops
        >>> print(round(loop.mean_rounds, 6), round(loop.decay_rate, 6))
        2.0 0.5
    """

    def analysis(*args: object, **kwargs: object) -> Analysis:
        chain = Chain(qnode, args, kwargs)
        own = name_of(qnode.diff_method) == "eul"
        return analysed(chain, EstimatorOptions.from_keywords(qnode.gradient_kwargs if own else {}))

    return analysis


def analysed(chain: Chain, options: EstimatorOptions) -> Analysis:
    """The analysis of a chain's tape, with the bounds for these options of "eul"."""
    circuit = Circuit(chain.tape, trained=True).with_tangents()
    if circuit.endless:
        raise UnsupportedValueError(
            f"qw.analyze tells how long shots run, and no shot would leave {circuit.endless}. "
            "Analyse a QNode with one round of its body instead."
        )
    program, values, parameters = circuit.program, circuit.values, np.array(circuit.trainable, int)
    counts = [running_count(program.body, parameters[x != 0].tolist()) for x in chain.matrix.T]
    ending, loops = counted(program, values)
    result = Analysis(max(counts, default=0), loop_count(program.body), ending, tuple(loops))
    try:
        if (found := survivals(program, values)) is None:
            raise NoBound("conditions or angles read counts with too many values")
        lasting = [x.probabilities() for x in found]
        rates = [
            0.0 if loop.max_rounds is not None or not survival[-1] else x.decay()
            for loop, x, survival in zip(program.loops, found, lasting, strict=True)
        ]
        loops = [replace(x, decay_rate=rate) for x, rate in zip(loops, rates, strict=True)]
        largest = None if None in rates else max((x or 0.0 for x in rates), default=0.0)
        result = replace(result, loops=tuple(loops), decay_rate=largest)
        if ending < 1:
            raise NoBound("the program does not always end")
        second, fourth, epsilon, rounds = bounds(circuit, chain.matrix, options, lasting)
    except NoBound as reason:
        return replace(result, notes=(f"No bounds: {reason}.",))
    return replace(
        result,
        survival=(epsilon, rounds) if loops else None,
        second_moment_bound=second,
        fourth_moment_bound=fourth,
    )
