"""What the benchmarks share: clocks, and tables in Markdown."""

from __future__ import annotations

import platform
import re
import resource
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from importlib import import_module
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Any

from pennylane_qwhile.engines.runtime.resources import cores

Row = Sequence[str]

ROOT = Path(__file__).resolve().parents[1]


def borrowed(folder: str, module: str) -> Any:
    """A module of the demos or the tests, whose programs the benchmarks measure."""
    sys.path.append(str(ROOT / folder))
    return import_module(module)


def timed(call: Callable[[], Any]) -> float:
    """Seconds for one call."""
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def in_turns(functions: Sequence[Callable[[Any], Any]], x: Any, calls: int) -> list[float]:
    """Each function's shortest time. They take turns, with new angles in every call."""
    points = (x * (1 + 1e-9 * k) for k in count(1))
    times = [[timed(partial(f, next(points))) for f in functions] for _ in range(calls)]
    return list(map(min, zip(*times, strict=True)))


def peak_memory() -> float:
    """This process's, in GB. On Linux, `getrusage` would count that of its parent too."""
    status = Path("/proc/self/status")
    if status.exists() and (found := re.search(r"VmHWM:\s*(\d+)", status.read_text())):
        return int(found[1]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def rounded(number: float) -> str:
    """Three significant digits, without an exponent."""
    return format(float(f"{number:.3g}"), ",.10g")


def duration(seconds: float) -> str:
    """With a unit that suits it."""
    return f"{rounded(seconds * 1000)} ms" if seconds < 1 else f"{rounded(seconds)} s"


def machine() -> str:
    """The hardware and the versions."""
    details = Path("/proc/cpuinfo")
    model = details.exists() and re.search(r"model name\s*: (.*)", details.read_text())
    names = ("PennyLane", "Numba", "qiskit-aer", "qdk")
    return (
        f"Measured on {cores()} cores of {model[1] if model else platform.processor()} "
        f"({platform.system()}, {platform.machine()}), with Python {platform.python_version()},\n"
        f"{', '.join(f'{name} {version(name)}' for name in names)}."
    )


def table(header: Row, rows: Iterable[Row]) -> None:
    """Print Markdown, each row as soon as it is measured."""
    print(f"\n| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)
