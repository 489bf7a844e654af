"""Which bit of an amplitude's index stands for which qubit."""

from collections import Counter
from collections.abc import Iterator

from ...language import Block, Gate, If, Measure, Reset, Statement, While

_ROUNDS = 8  # a guess at how much more often a statement runs for being in a loop
_LARGE = 7  # qubits


def place(body: Block) -> dict[int, int]:
    """A one-bit mask for each qubit that the statements use; the others take no memory.

    Often measured qubits go highest, where knowing one halves the work of every pass. The lanes
    go to the least busy of the rest, as a gate on a lane bit needs shuffles. But large matrices
    have first claim on the lanes: without them, each coefficient is stored eight times.
    """
    measured: Counter[int] = Counter()
    busy: Counter[int] = Counter()
    bulk: Counter[int] = Counter()
    for statement, weight in _weighted(body, 1):
        match statement:
            case Reset(qubit):
                measured[qubit] += weight
            case Measure(_, qubits, None):
                measured.update(dict.fromkeys(qubits, weight))
            case Gate() | Measure():
                busy.update(dict.fromkeys(statement.qubits, weight))
                targets = statement.targets if isinstance(statement, Gate) else statement.qubits
                if len(targets) >= _LARGE:
                    bulk.update(dict.fromkeys(targets, 4 ** len(targets)))
    order = sorted(measured | busy, key=lambda q: (-bulk[q], measured[q], busy[q], -q))
    return {qubit: 1 << position for position, qubit in enumerate(order)}


def _weighted(block: Block, weight: int) -> Iterator[tuple[Statement, int]]:
    for statement in block:
        if isinstance(statement, If):
            yield from _weighted(statement.then + statement.otherwise, weight)
        elif isinstance(statement, While):
            yield from _weighted(statement.guard + statement.body, weight * _ROUNDS)
        else:
            yield statement, weight
