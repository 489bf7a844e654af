"""The command `qwhile`. PennyLane is imported only once a command needs it."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from ..engines.runtime.pool import WorkerDied
from ..errors import NonTerminationError, TooLargeError, UnsupportedError
from .arguments import parse_arguments

__all__ = ["main"]

_MODULES = {"compile": "compiling", "train": "training"}  # the other commands are in `reports`
_REFUSALS = (
    ValueError,
    ImportError,
    MemoryError,
    NotImplementedError,
    NonTerminationError,
    UnsupportedError,
    TooLargeError,
    WorkerDied,
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line. The exit status is 1 for a refusal, and 2 for wrong usage."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console's code page may lack a name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    options = parse_arguments(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            module = import_module("." + _MODULES.get(options.command, "reports"), __name__)
            getattr(module, f"{options.command}_command")(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return _fail("interrupted.", 130)
    except BrokenPipeError:  # the reader has gone, and Python would flush again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else error)
    except _REFUSALS as error:
        return _fail(str(error) or type(error).__name__)
    return 0


def _fail(message: object, status: int = 1) -> int:
    print(f"qwhile: {message}", file=sys.stderr)
    return status


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"qwhile: warning: {message}", file=sys.stderr)
