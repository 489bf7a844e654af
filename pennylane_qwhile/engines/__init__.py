"""Engines: a Program goes in, outcomes or states come out.

`exact` gives states. The others sample, and each has a line in `ENGINES`. A simulator is a folder
with the two functions of `Engine`; `qir` sends whole batches away, and has its own `Runner`.
`states` holds the vectors that `trajectories` walks on, and `runtime` the processes and the memory
of all engines.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple, Protocol, cast

if TYPE_CHECKING:  # qdk's worker processes import this package, and start sooner without NumPy
    from .job import Job, Outcomes


class Engine(Protocol):
    """What the module of a sampling engine offers."""

    def parts(self, job: Job) -> int:
        """Into how many parts the job is worth cutting."""

    def run(self, job: Job, part: tuple[int, int] = (0, 1), threads: int | None = None) -> Outcomes:
        """The i-th of n parts of the job. Whatever n is, the parts add up to the same outcomes."""


class Traits(NamedTuple):
    """What those who write programs for an engine must know of it."""

    copies: bool = False  # the commutator rule prepares real copies of sigma, as hardware must
    integers: bool = False  # a shot can't compute with reals


ENGINES = {
    "sampler": Traits(),
    "qsharp": Traits(copies=True),
    "qir": Traits(copies=True, integers=True),
}
_FOLDERS = {"sampler": "trajectories"}  # pickled devices hold the engine's name


def load(name: str) -> Engine:
    """The engine of this name, imported on first use."""
    return cast(Engine, import_module(f"{__name__}.{_FOLDERS.get(name, name)}"))
