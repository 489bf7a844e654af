"""Writing results: files that are whole or absent, JSON, and aligned text."""

import json
import os
import shutil
import uuid
from collections.abc import Iterable, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np


def check_targets(source: str, *targets: str | None) -> None:
    """Refuse, before any work is done, the files that could not or should not be written."""
    paths = [Path(target) for target in targets if target is not None]
    for path in paths:
        if path.is_dir():
            raise ValueError(f"{path} is a folder. Name a file to write.")
        if not path.parent.is_dir():
            raise ValueError(f"can't write {path}: there is no folder {path.parent}.")
    for a, b in combinations([Path(source), *paths], 2):
        if a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve():
            raise ValueError(f"writing {b} would overwrite {a}. Choose another name.")


def write_whole(target: str, content: bytes) -> None:
    """Write beside the file and then rename, so that a failure leaves what was there."""
    if os.path.exists(target) and not os.path.isfile(target):  # a pipe or a device stays one
        Path(target).write_bytes(content)
        return
    path = Path(target).resolve()
    draft = path.with_name(f".qwhile-{uuid.uuid4().hex}")
    try:
        draft.write_bytes(content)
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, target) from None
    finally:
        draft.unlink(missing_ok=True)


def print_json(result: dict[str, Any]) -> None:
    """Print strict JSON, in which a number that is not finite is null."""
    plain = json.loads(json.dumps(result, default=np.generic.item), parse_constant=lambda _: None)
    print(json.dumps(plain, indent=2))


def estimate(value: float, error: float | None) -> str:
    """A number, with its standard error if it was sampled."""
    return f"{value + 0.0:.10g}" if error is None else f"{value + 0.0:.6g} +/- {error:.2g}"


def print_pairs(pairs: Iterable[Sequence[str]]) -> None:
    """Print `name = value` lines, aligned."""
    rows = list(pairs)
    width = max(len(name) for name, _ in rows)
    print("\n".join(f"{name:<{width}} = {value}" for name, value in rows))
