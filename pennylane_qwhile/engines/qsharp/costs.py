"""Rough times in microseconds, from a program's structure alone, for choosing and cutting up work.

They were measured once and are constants, so that a job takes the same route on every machine.
"""

from collections.abc import Iterator

from ...language import (
    Block,
    Gate,
    If,
    Measure,
    Program,
    Reset,
    Statement,
    While,
    reads,
    terms,
    walk,
)

_ROUNDS = 8  # a guess at a loop's length
# Larger guesses are often far too large, and would cut a job into needlessly many pieces.
_MAX_RUNS, _MAX_SPREAD = 256, 16


def interpreted_shot(program: Program) -> float:
    """One shot in the interpreter. Its state is sparse: permutations and phases don't spread it."""
    gates = [s for s in walk(program.body) if isinstance(s, Gate)]
    spread = {q for gate in gates if _spreads(gate) for q in gate.targets}
    gate_time = 0.45 + 0.002 * 2.0 ** min(len(spread), _MAX_SPREAD)

    def time(s: Statement) -> float:
        if isinstance(s, Gate) and s.matrix is not None:
            return gate_time + 4 + 0.12 * s.matrix.array.size
        return gate_time * _operations(s) + 0.05 * _size(s)

    return 2 + len(program.qubits) / 2 + sum(runs * time(s) for s, runs in _runs(program.body))


def compiled_shot(program: Program) -> float:
    """One shot of the compiled simulator, whose state is dense."""
    gate_time = 0.2 + 0.01 * 2.0 ** len(program.qubits)
    times = (n * (gate_time * _operations(s) + 0.01 * _size(s)) for s, n in _runs(program.body))
    return 2 + sum(times)


def loading(program: Program) -> float:
    """What `run_qir` takes at every call to translate the program, tripled as other cores idle."""
    return 12_000 + sum(150 * _operations(s) + 520 * _size(s) for s in walk(program.body))


def _spreads(gate: Gate) -> bool:
    if gate.name in ("rz", "rzz", "p"):
        return False
    return gate.angle is not None or (gate.operator.array != 0).sum() > len(gate.operator.array)


def _runs(block: Block, runs: float = 1) -> Iterator[tuple[Statement, float]]:
    """Each statement, with a guess at how often a shot runs it."""
    for s in block:
        if isinstance(s, While):
            rounds = _ROUNDS if s.max_rounds is None else min(s.max_rounds, _ROUNDS)
            yield s, runs * rounds
            yield from _runs(s.guard + s.body, min(runs * rounds, _MAX_RUNS))
            continue
        yield s, runs
        if isinstance(s, If):
            yield from _runs(s.then + s.otherwise, runs / 2)


def _operations(s: Statement) -> int:
    return len(s.qubits) if isinstance(s, Measure) else int(isinstance(s, Gate | Reset))


def _size(s: Statement) -> int:
    return 1 + sum(1 for expr in reads(s) for _ in terms(expr))
