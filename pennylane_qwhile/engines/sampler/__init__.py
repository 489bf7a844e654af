"""The state-vector sampler: all shots travel together and split where they disagree.

`assembler` turns a program into instructions for the one compiled `machine`, a `walker` gives the
machine its memory, and a pool of `threads` shares out a long job. Numba loads on the first run.
"""

from ...language import Assign, Gate, Measure, walk
from ..job import Job, Outcomes
from .binding import Bound
from .cache import assembled
from .layout import Status
from .resources import allowance, default_threads

_AMPLITUDES_PER_PART = 2**20  # times shots; less work than that doesn't repay sending a task
_FEW_AMPLITUDES = 2**18  # no single pass over these keeps Ctrl-C waiting


def run(job: Job, part: tuple[int, int] = (0, 1), threads: int | None = None) -> Outcomes:
    """Sample the job's outputs, on all cores unless `threads` says otherwise.

    With `part=(i, n)`, give the i-th of n shares of the shots. The shares add up to the outcomes
    of the whole job, but one alone is no fair sample.
    """
    assembly, threads = assembled(job.program), threads or default_threads()
    walkers, slots = allowance(assembly.qubits, threads)

    from .threads import HEAVY, SLICE, ThreadPool
    from .walker import Walker

    index, count = part
    first, stop = (int(job.shots) * i // count for i in (index, index + 1))
    walker = Walker(Bound(job, assembly, slots), first, stop)
    # Most jobs end before threads would repay their start.
    if assembly.amplitudes <= _FEW_AMPLITUDES and walker.advance(5 * SLICE, HEAVY) == Status.DONE:
        return walker.tally.total()
    return ThreadPool(walker, threads, walkers).run()


def parts(job: Job) -> int:
    """Into how many parts the job is worth cutting."""
    statements = list(walk(job.program.body))
    while statements and isinstance(statements[-1], Measure | Assign):
        statements.pop()
    if all(isinstance(s, Gate | Assign) for s in statements):
        return 1  # the shots only part at the readout, so every part would do all the work
    worth = job.shots * max(assembled(job.program).amplitudes, 64) // _AMPLITUDES_PER_PART
    return max(min(worth, job.shots), 1)
