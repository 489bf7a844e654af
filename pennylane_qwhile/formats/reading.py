"""Telling the formats apart, and handing a text to its reader."""

import os
import re
from dataclasses import replace
from pathlib import PurePath

from ..compiler.simplification import with_saturating_counts
from .interface import Format
from .registry import FORMATS, by_suffix
from .source import Place, ProgramFile, Source


def read_file(path: str | os.PathLike[str]) -> ProgramFile:
    """The program in a file. Where the extension names no format, the text decides."""
    source, name = Source.from_file(path), by_suffix(PurePath(path).suffix)
    return _read(source, FORMATS[name] if name and FORMATS[name].reader else _recognised(source))


def read_text(text: str | bytes, format: str) -> ProgramFile:
    """The program in a text."""
    name = by_suffix(str(format))
    if name is None or FORMATS[name].reader is None:
        known = " or ".join(repr(name) for name, x in FORMATS.items() if x.reader)
        raise ValueError(f"The format is {known}, not {format!r}.")
    return _read(Source.of(text, f"<{name}>"), FORMATS[name])


def _recognised(source: Source) -> Format:
    for format in FORMATS.values():
        if format.reader and re.search(format.opening, source.text, re.IGNORECASE | re.MULTILINE):
            return format
    cause = "this is neither .qprog nor OpenQASM, which start with `qubit:` and `OPENQASM 3.0;`."
    raise source.error(Place(1, 1), cause)


def _read(source: Source, format: Format) -> ProgramFile:
    assert format.reader is not None
    file = format.reader(source)
    return replace(file, program=with_saturating_counts(file.program))
