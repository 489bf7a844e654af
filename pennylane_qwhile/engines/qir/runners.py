"""The runners that come with the package. They keep the contract that a user's function does."""

from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from ...errors import NonTerminationError
from ...formats.qir.llvm import bitcode
from .. import qdk
from ..job import seeds

ShotRecords = list[Sequence[int]]
_FIRST_BATCH = 16  # a loop that never ends shows in it, before all shots run to the limit


class QIRJob(NamedTuple):
    """The text of a QIR module, how often to run it, and a seed that a simulator may use."""

    qir: str
    shots: int
    seed: int

    @property
    def bitcode(self) -> bytes:
        """The module as LLVM bitcode, which is what services take."""
        return bitcode(self.qir)


def on_qdk(jobs: Sequence[QIRJob]) -> list[ShotRecords]:
    """Run the jobs on qdk's simulator, side by side."""
    replies: list[ShotRecords] = [[] for _ in jobs]
    for stage in (0, 1):
        sizes = [min(x.shots, _FIRST_BATCH) for x in jobs]
        if stage:
            sizes = [x.shots - first for x, first in zip(jobs, sizes, strict=True)]
        pairs = zip(jobs, sizes, strict=True)
        calls = [partial(qdk.run_qir, x.qir, n, seeds(x.seed, 2)[stage]) for x, n in pairs]
        for reply, shots in zip(replies, qdk.call_each(calls), strict=True):
            if shots is None:
                raise NonTerminationError(
                    "A shot was still running after 10,000,000 instructions, where qdk's simulator "
                    "cuts it off. Lower the device's iteration_limit to see which loop it is. If "
                    "that loop does end, use runner='selene' or the device qwhile.qsharp."
                )
            reply += shots
        if stopped := [k for k, reply in enumerate(replies) if any(x[0] > 0 for x in reply)]:
            raise qdk.Stopped(max(x[0] for x in replies[stopped[0]]), stopped[0])
    return replies


def on_selene(jobs: Sequence[QIRJob], **options: Any) -> list[ShotRecords]:
    """Compile with Quantinuum's `qir-qis`, and run on Selene. `options` go to its `run_shots`."""
    import qir_qis
    import selene_sim
    from selene_sim.backends import Quest

    if any(getattr(x, "random_seed", None) is not None for x in options.values()):
        raise ValueError(
            "With a random_seed of its own, a part of Selene would give every job the same "
            "random numbers. Leave it out, and give the device a seed."
        )
    replies: list[ShotRecords] = []
    for job in jobs:
        module = job.bitcode
        qir_qis.validate_qir(module)
        qubits = int(qir_qis.get_entry_attributes(module)["required_num_qubits"] or 1)
        source = selene_sim.BitcodeString(qir_qis.qir_to_qis(module, target="native"))
        given = {"simulator": Quest(), **options}
        with TemporaryDirectory() as folder:
            instance = selene_sim.build(source, build_dir=Path(folder))
            shots = instance.run_shots(
                n_qubits=qubits, n_shots=job.shots, random_seed=job.seed, **given
            )
            replies.append([[x for _, x in shot][1:] for shot in shots])  # after the tuple's length
    return replies


def _selene() -> Callable[..., list[ShotRecords]]:
    try:
        import_module("qir_qis"), import_module("selene_sim")
    except ImportError as error:
        raise ImportError(
            "runner='selene' needs Quantinuum's compiler and emulator: "
            "pip install 'pennylane-qwhile[selene]'."
        ) from error
    return on_selene


RUNNERS = {"qdk": lambda: on_qdk, "selene": _selene}
