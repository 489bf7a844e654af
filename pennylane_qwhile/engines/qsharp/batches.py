"""What the two routes share: a job's inputs, its seeds, and the tally of a batch of shots."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...language import Expr, evaluate
from ..job import Job
from .worker import Batch

MAX_PLANS = 64  # of each route, in its cache


def inputs(job: Job, hoisted: Sequence[Expr]) -> list[float]:
    """The arguments of a program that went through `with_status` and `hoist`."""
    values = (*job.values, float(min(job.iteration_limit, 2**53)))
    return [float(evaluate(expr, values)) for expr in hoisted]


def seeded(job: Job, sizes: Sequence[int]) -> list[Batch]:
    """Batches of these sizes. Their seeds are hashed, as qdk's neighbouring ones share shots."""
    seeds = np.random.SeedSequence(job.seed).generate_state(2 * len(sizes), np.uint64).tolist()
    return list(zip(sizes, seeds[0::2], seeds[1::2], strict=True))
