"""A job's values and seed, put into its program's instructions."""

from hashlib import blake2b

import numpy as np

from ..job import Job, check_angles
from .assembler import Assembly
from .layout import BLOCK_BYTES, TILE, TRAJECTORY, allocate

_RECORD_WORDS = TRAJECTORY.itemsize // 8


class Bound:
    """What all the walkers of a job share. Each of them may keep `slots` state vectors."""

    def __init__(self, job: Job, assembly: Assembly, slots: int) -> None:
        self.job, self.assembly, self.slots = job, assembly, slots
        try:
            self.operators = [recipe(job.values) for recipe in assembly.recipes]
        except ValueError:  # cached code is shared, so the source line comes from the job
            check_angles(job.program, job.values)
            raise
        self.addresses = np.array([x.address for x in self.operators], np.int64)
        self.table = np.ascontiguousarray(job.table, float)
        self.constants = assembly.constants.copy()
        for place, index in assembly.parameters:
            self.constants[place] = job.values[index]
        self.halt = np.zeros(1, np.int64)

        self.root = np.zeros(_RECORD_WORDS + assembly.registers)
        root = fields(self.root)
        root["shots"], root["known"], root["norm"] = job.shots, assembly.amplitudes - 1, 1
        root["key"] = int.from_bytes(blake2b(int(job.seed).to_bytes(8), digest_size=8).digest())

    def scratch(self) -> np.ndarray:
        """Room for the inputs of the widest operator."""
        return allocate(TILE * BLOCK_BYTES << self.assembly.widest)


def fields(trajectory: np.ndarray) -> np.void:
    """A view of the record that precedes a trajectory's registers."""
    return trajectory[:_RECORD_WORDS].view(TRAJECTORY)[0]
