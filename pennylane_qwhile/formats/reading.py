"""Telling the formats apart, and handing a text to its reader."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from pathlib import PurePath

from ..compiler.simplification import with_saturating_counts
from .source import Place, ProgramFile, Source

_FORMATS = {"qprog": "qprog", **dict.fromkeys(("qasm", "qasm3", "openqasm", "openqasm3"), "qasm")}
_OPENINGS = {"qprog": r"^ *qubit *:", "qasm": r"^ *(openqasm|include|qubit|qreg)\b"}


def read_file(path: str | os.PathLike[str]) -> ProgramFile:
    """The program in a file. Where the extension names no format, the text decides."""
    source = Source.from_file(path)
    extension = PurePath(path).suffix.lower().lstrip(".")
    return _read(source, _FORMATS.get(extension) or _recognised(source))


def read_text(text: str | bytes, format: str) -> ProgramFile:
    """The program in a text."""
    known = _FORMATS.get(str(format).lower().lstrip("."))
    if known is None:
        raise ValueError(f"The format is 'qprog' or 'qasm', not {format!r}.")
    return _read(Source.of(text, f"<{known}>"), known)


def _recognised(source: Source) -> str:
    for name, opening in _OPENINGS.items():
        if re.search(opening, source.text, re.IGNORECASE | re.MULTILINE):
            return name
    cause = "this is neither .qprog nor OpenQASM, which start with `qubit:` and `OPENQASM 3.0;`."
    raise source.error(Place(1, 1), cause)


def _read(source: Source, format: str) -> ProgramFile:
    file = _read_qasm(source) if format == "qasm" else _read_qprog(source)
    return replace(file, program=with_saturating_counts(file.program))


def _read_qprog(source: Source) -> ProgramFile:
    from .qprog import read_qprog  # each parser is imported only by those who need it

    return read_qprog(source)


def _read_qasm(source: Source) -> ProgramFile:
    try:
        from .qasm.reader import read_qasm
    except ImportError as error:
        raise ImportError(
            "Reading OpenQASM needs its reference parser: pip install 'openqasm3[parser]'."
        ) from error
    return read_qasm(source)
