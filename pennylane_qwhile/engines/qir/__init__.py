"""Shots as adaptive QIR, on qdk's simulator, on Selene, or wherever a user's function sends it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ...compiler.simplification import with_values
from ...formats.qir import compiled, module
from ..job import Job, Outcomes, check_angles, stopped
from ..qdk import Stopped
from ..runtime.parallel import Runner
from .replies import LostShots, Sealed, as_list
from .runners import RUNNERS, QIRJob


def _collected(reply: object) -> str | list[Any] | None:
    """One job's reply, once an iterator has run to its end."""
    return reply if isinstance(reply, str) else as_list(reply)


class Machine(Runner):
    """Hands each batch of jobs to one call of a runner, and checks all that comes back."""

    def __init__(
        self,
        runner: str | Callable[..., Any] = "qdk",
        options: Mapping[str, Any] | None = None,
        lost_shots: LostShots = "error",
    ) -> None:
        super().__init__("qir")
        if not (callable(runner) or (isinstance(runner, str) and runner in RUNNERS)):
            raise ValueError(f"runner must be 'qdk', 'selene' or a function, not {runner!r}.")
        if lost_shots not in ("error", "drop"):
            raise ValueError(f"lost_shots must be 'error' or 'drop', not {lost_shots!r}.")
        self._runner, self._options, self._lost_shots = runner, dict(options or {}), lost_shots
        self._send = runner if callable(runner) else RUNNERS[runner]()
        if runner == "qdk" and options:
            raise ValueError("runner='qdk' takes no runner_options.")

    def run(self, jobs: Sequence[Job]) -> list[Outcomes]:
        """The outcomes of each job. Nothing is sent before all of them have compiled."""
        for job in jobs:
            check_angles(job.program, job.values)
        sealed = [
            Sealed(x, compiled(with_values(x.program, x.values), x.iteration_limit)) for x in jobs
        ]
        batch = [QIRJob(module(x.program), x.job.shots, x.job.seed) for x in sealed]
        if not batch:
            return []
        try:
            reply = as_list(self._send(batch, **self._options))
            replies = None if reply is None else list(map(_collected, reply))
        except Stopped as stop:
            status, index = stop.args
            raise stopped(jobs[index], status) from None
        except Exception as error:
            error.add_note(f"The runner of qwhile.qir failed on a batch of {len(jobs)} job(s).")
            raise
        if replies is None or len(replies) != len(jobs):
            found = "no list" if replies is None else f"{len(replies)} entries"
            raise ValueError(
                f"The runner must return a list with the shots of each of the {len(jobs)} job(s), "
                f"in their order, but it returned {found}."
            )
        pairs = zip(sealed, replies, strict=True)
        return [x.outcomes(shots, self._lost_shots) for x, shots in pairs]

    def __reduce__(self) -> tuple[Any, ...]:
        return Machine, (self._runner, self._options, self._lost_shots)
